"""The velocity and pressure spaces on a box: their layout, their divergence, their values and moments."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from problems.spline_stokes.splines import Axis
from solvers.papers.hyper_power.kronecker import KroneckerProduct
from solvers.papers.hyper_power.mode_product import Factor, contract
from solvers.papers.hyper_power.threads import Array, Workspace

type Points = Sequence[Array]
"""A tensor grid: the coordinates along each axis."""

type Sampler = Callable[[Points], Array]
"""A function on tensor grids. Its values have one entry along any axis on which they do not depend."""

_SLAB = 500_000


class Spaces:
    """Field c < dim is a velocity component: N along axis c, M along the others. Field dim has M alone.

    The divergence maps the velocity space onto the pressures of zero mean, so a velocity whose divergence is
    orthogonal to all pressures has none at any point. A vector holds each field's coefficients in turn.
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = [axes[axes.index(axis)] for axis in axes]  # equal axes share their cached matrices
        self.dim = len(axes)
        self.shapes = [
            tuple(axis.size - (a == field) for a, axis in enumerate(axes)) for field in range(self.dim + 1)
        ]
        self._offsets = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self.velocity_size, self.size = self._offsets[-2:]
        self.pressure_size = self.size - self.velocity_size
        self.workspace = Workspace()

    def split(self, vector: Array) -> list[Array]:
        """Views of the fields of a velocity vector, or of a whole one."""
        pieces = zip(self._offsets, self._offsets[1:], self.shapes, strict=False)
        return [vector[start:stop].reshape(shape) for start, stop, shape in pieces if stop <= vector.size]

    def pick[T](self, field: int, along: Sequence[T], across: Sequence[T]) -> list[T]:
        """For each axis, the entry of ``along`` if the field has N there, else that of ``across``."""
        return [(along if a == field else across)[a] for a in range(self.dim)]

    def quadrature(self, extra: int = 0) -> tuple[list[Array], list[Array]]:
        """Gauss points and weights along each axis: degree + 1 + ``extra`` in each cell."""
        rules = [axis.gauss(axis.degree + 1 + extra) if extra else axis.quadrature for axis in self.axes]
        return [points for points, _ in rules], [weights for _, weights in rules]

    def tables(self, field: int, points: Points) -> list[csr_array]:
        """The field's basis functions along each axis."""
        return [(axis.N if a == field else axis.M)(points[a]) for a, axis in enumerate(self.axes)]

    def derivative(self, u: Array, axis: int, out: Array) -> Array:
        """The derivative of a velocity component along its own axis, in the pressure's basis."""
        u, slope = u.swapaxes(0, axis), out.swapaxes(0, axis)
        np.subtract(u[1:], u[:-1], out=slope[1:-1])
        slope[0], slope[-1] = u[0], -u[-1]
        return out

    def add_derivative_transpose(self, moments: Array, axis: int, out: Array) -> None:
        """Add the transpose of ``derivative``."""
        moments, out = moments.swapaxes(0, axis), out.swapaxes(0, axis)
        out += moments[:-1]
        out -= moments[1:]

    def divergence(self, velocity: Sequence[Array], out: Array) -> Array:
        """The divergence in the pressure's basis."""
        self.derivative(velocity[0], 0, out)
        for axis in range(1, self.dim):
            out += self.derivative(velocity[axis], axis, self.workspace.array("slope", out.shape))
        return out

    def values(self, field: int, coefficients: Array, points: Points) -> Array:
        """A field on a grid."""
        product = KroneckerProduct(self.tables(field, points), workspace=self.workspace)
        return (product @ coefficients).reshape(product.rows)

    def values_by_slab(
        self, field: int, coefficients: Array, points: Points
    ) -> Iterator[tuple[slice, Array]]:
        """The same, a few planes of the first axis at a time."""
        first, *others = self.tables(field, points)
        factors, rows = [Factor(table) for table in others], coefficients.reshape(len(coefficients), -1)
        for slab in slabs(points):
            planes = (first[slab] @ rows).reshape(-1, *coefficients.shape[1:])
            values = np.empty((len(planes), *map(len, points[1:])))
            yield slab, contract(factors, planes, values, self.workspace)

    def moments(
        self, function: Sampler, points: Points, weights: Points, tables: Sequence[csr_array]
    ) -> Array:
        """The integrals of a function against the products of the tables' functions."""
        points = distinct_points(function, points)
        weighted = [(diags_array(w) @ table).T for w, table in zip(weights, tables, strict=True)]
        first, *others = (
            Factor(table if len(x) > 1 else table.sum(axis=1)[:, None])
            for table, x in zip(weighted, points, strict=True)
        )
        planes = np.empty((first.columns, *(factor.rows for factor in others)))
        for slab in slabs(points):
            contract(others, function([points[0][slab], *points[1:]]), planes[slab], self.workspace)
        return first.act(planes, 0, np.empty(first.shape_after(planes.shape, 0)))


def distinct_points(function: Sampler, points: Points) -> list[Array]:
    """The grid, cut to one point along each axis on which the function does not depend."""
    shape = function([x[:2] for x in points]).shape
    return [x if count > 1 else x[:1] for x, count in zip(points, shape, strict=True)]


def slabs(points: Points) -> Iterator[slice]:
    """Ranges along the first axis that cut a grid into pieces of a few megabytes."""
    step = max(1, _SLAB // math.prod(map(len, points[1:])))
    return (slice(start, start + step) for start in range(0, len(points[0]), step))

"""Values of fields along straight lines."""

from collections.abc import Mapping

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.arrays import Indices, ranges
from meshes.domain import bounding_box
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.settings import Line

type Array = NDArray[np.float64]

# How far a point is outside a cell, in barycentric coordinates, which depend on neither units nor stretching.
_TOUCHING = 1e-8
_REACH = 1e-3
_BULGE = 0.5  # of a curved cell, beyond the straight one with its corners
_NEWTON_STEPS = 12


class LinePoints:
    """The equally spaced points of a line, located once. Construction and calls are collective.

    As for probes, a point that several cells share gets the mean of their values.
    """

    def __init__(self, mesh: Mesh, name: str, line: Line) -> None:
        dim = mesh.geometry.dim
        if len(line.start) != dim:
            raise CaseError(
                f"lines.{name} has {len(line.start)} coordinates at each end, but the mesh is {dim}D. "
                f"Give {dim}."
            )
        self.points = np.linspace(line.start, line.end, line.points)
        self.distances = np.linspace(0, np.linalg.norm(self.points[-1] - self.points[0]), line.points)
        self._comm = mesh.comm
        indices, cells, gaps = _locate(mesh, self.points)
        least = np.full(line.points, _REACH)
        np.minimum.at(least, indices, gaps)
        self._comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        nearest = gaps <= least[indices] + _TOUCHING
        self._indices, self._cells = indices[nearest], cells[nearest].astype(np.int32)
        self._counts = self._comm.allreduce(np.bincount(self._indices, minlength=line.points))
        if not self._counts.any():
            extent = " x ".join(f"[{low:g}, {high:g}]" for low, high in bounding_box(mesh).T[:dim])
            raise CaseError(
                f"No point of lines.{name} lies in the mesh, which spans {extent}; lines use the coordinates "
                f"after 'scale'. Move it, or remove it with --set lines.{name}="
            )

    def __call__(self, function: fem.Function) -> Array:
        """A row of components for each point, the same on every rank. It is NaN outside the mesh."""
        function.x.scatter_forward()
        space = function.function_space
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()  # collective, so it cannot be left to ``eval``
        sums = np.zeros((len(self.points), space.value_size))
        if len(self._cells):
            points = np.pad(self.points[self._indices], [(0, 0), (0, 3 - self.points.shape[1])])
            np.add.at(sums, self._indices, function.eval(points, self._cells).reshape(len(points), -1))
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums / np.where(self._counts, self._counts, np.nan)[:, None]


def locate_lines(mesh: Mesh, lines: Mapping[str, Line]) -> dict[str, LinePoints]:
    """Raises ``CaseError`` for a line that misses the mesh. Collective."""
    return {name: LinePoints(mesh, name, line) for name, line in lines.items()}


def _locate(mesh: Mesh, points: Array) -> tuple[Indices, Indices, Array]:
    """Pairs of a point and an owned cell within reach of it, and how far the point is outside that cell."""
    dim = mesh.geometry.dim
    x, step = mesh.geometry.x[:, :dim] - points[0], (points[-1] - points[0]) / (len(points) - 1)
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    is_curved = nodes.shape[1] > dim + 1
    slack = _BULGE if is_curved else _REACH
    cells = np.arange(len(nodes))
    for normal in np.linalg.svd(step[None])[2][1:]:
        heights = (x @ normal)[nodes[cells].T]
        low, high = heights.min(axis=0), heights.max(axis=0)
        cells = cells[abs(high + low) <= (1 + 2 * dim * slack) * (high - low)]

    # At point number i, a straight cell's barycentric coordinates are offset + i slope.
    corners = x[nodes[cells, : dim + 1]]
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    offset = _barycentric(np.einsum("cg,cgt->ct", -corners[:, 0], inverse), 1.0)
    slope = _barycentric(step @ inverse, 0.0)
    root = -(offset + slack) / np.where(slope == 0, 1e-30, slope)
    first = np.ceil(np.where(slope >= 0, root, 0).max(axis=1).clip(0, len(points))).astype(np.int64)
    last = np.floor(np.where(slope < 0, root, np.inf).min(axis=1).clip(-1, len(points) - 1)).astype(np.int64)
    counts = (last - first + 1).clip(0)
    pairs, indices = np.repeat(np.arange(len(cells)), counts), ranges(first, counts)
    weights = offset[pairs] + indices[:, None] * slope[pairs]
    if is_curved and len(pairs):
        weights = _bend(mesh, x[nodes[cells[pairs]]] - indices[:, None, None] * step, weights[:, 1:])
    gaps = (-weights.min(axis=1, initial=0.0)).clip(0)
    near = gaps <= _REACH
    return indices[near], cells[pairs[near]], gaps[near]


def _barycentric(reference: Array, total: float) -> Array:
    return np.column_stack([total - reference.sum(axis=1), reference])


def _bend(mesh: Mesh, nodes: Array, reference: Array) -> Array:
    """The origin's barycentric coordinates in each curved cell, by Newton's method; -1 where that fails."""
    cmap = mesh.geometry.cmaps[0]
    element = basix.create_element(
        basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
    )
    for _ in range(_NEWTON_STEPS):
        mapped = np.einsum("dcn,cng->cgd", element.tabulate(1, reference.copy())[..., 0], nodes)
        change = (np.linalg.pinv(mapped[..., 1:]) @ mapped[..., :1])[..., 0]
        reference = (reference - change).clip(-1, 2)
    return np.where(abs(change).max(axis=1, keepdims=True) < _TOUCHING, _barycentric(reference, 1.0), -1.0)

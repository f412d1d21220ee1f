"""From where the error arises to how often the edges at each vertex are halved."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import la
from numpy.typing import NDArray

from meshes.data.source import show_point
from meshes.domain import bounding_box
from problems.darcy_stokes.device.spaces import Array, Indices, Spaces
from problems.darcy_stokes.estimates.roughness import Source

_PEAK = 3.0  # a singular vertex's share over its neighbours'
_DEEPEST = {2: 10, 3: 2}  # by dimension, the halvings that it gets at once
_NEARLY = 1.5  # a step leaves this many times the least that it could, since the rest is dear
# By degree, the share of a vertex's error that a halving leaves where the flow is smooth, and that the layers
# of cells around a singular vertex keep.
_SMOOTH, _LAYERS = {1: 0.4, 2: 0.2, 3: 0.1}, {1: 0.15, 2: 0.04, 3: 0.012}
_RAISED = 0.45, 0.1  # what the next degree leaves at a singular vertex, and at others
_DEARER = {2: 2.0, 3: 5.0}  # by dimension, the time for a cell over that at the degree below
_ADDED = {2: (0, 2, 3, 3), 3: (0, 3, 5.5, 7, 7)}  # the cells that one gains, by its number of marked vertices
_BROAD = 2.5  # a growth of the cells that is not risked together with a higher degree
_FINEST = 1e-10  # a cell's size over the coordinates', below which rounding distorts it


@dataclass(frozen=True)
class Plan:
    """The next level, with about the share of the error that is ``left``, and the ``growth`` of the cells."""

    halvings: NDArray[np.int32]
    degree: int
    left: float
    growth: float


class Marks:
    """Each vertex's share of the error. Collective, as are the methods.

    A vertex whose share far exceeds its neighbours' is singular. Each halving there takes the error down only
    by 2^-``order``, but adds few cells, so it gets many at once. Any other vertex gets at most one.
    """

    def __init__(self, spaces: Spaces, sources: Sequence[Source], order: float) -> None:
        self._mesh, self._dim, self._degree, self._order = spaces.mesh, spaces.dim, spaces.degree, order
        self._owned = self._mesh.topology.index_map(0).size_local
        self._corners = self._mesh.topology.connectivity(self._dim, 0).array.reshape(-1, self._dim + 1).T
        places = [source.vertices for source in sources]
        shares = self._total((source.vertices, source.shares) for source in sources)
        around = self._total((v, shares[v].sum(axis=0) - shares[v]) for v in places)
        neighbours = self._total((v, len(v) - 1.0) for v in places)
        self._singular = shares * neighbours > _PEAK * around

        peaks = self._singular * shares
        of_flow, of_mesh = (
            self._total(_claimed(source, peaks) for source in sources if source.of_mesh == kind)
            for kind in (False, True)
        )
        total = self._sum(of_flow + of_mesh) or 1.0
        self._errors = (of_flow + of_mesh) / total
        self._raised = (of_flow * np.where(self._singular, *_RAISED) + of_mesh) / total
        self.singular_share = self._sum(self._errors * self._singular)

        finest = _FINEST * np.abs(bounding_box(self._mesh)).max()
        depths = np.log2(spaces.basis.volumes ** (1 / self._dim) / finest)
        depths = self._total([(self._corners, depths)]) // self._total([(self._corners, 1.0)])
        self._most = np.clip(depths, 0, np.where(self._singular, _DEEPEST[self._dim], 1))
        self.exhausted = self._sum(self._errors * (self._most > 0)) < 0.5
        """Whether most of the error lies in cells that cannot be smaller."""

    def plan(self, aim: float, *, may_raise: bool) -> Plan:
        """The cheapest way to leave the share ``aim`` of the error, or about as little as one step can."""
        plans = [self._plan(aim, self._degree + raised) for raised in range(1 + may_raise)]
        # What a plan leaves undone takes about that much more work afterwards.
        best = min(plans, key=lambda p: p.growth * _DEARER[self._dim] ** p.degree * max(p.left / aim, 1.0))
        if best.degree > self._degree and best.growth > _BROAD and (left := self._sum(self._raised)) < 0.2:
            # On a smooth flow the degree alone may do far better than expected.
            return Plan(0 * best.halvings, best.degree, left, 1.0)
        return best

    def lessen(self) -> bool:
        """Let no vertex have more than one halving from now on. False if that was so already."""
        deep = self._sum(self._most > 1) > 0
        self._most = np.minimum(self._most, 1)
        return deep

    def _plan(self, aim: float, degree: int) -> Plan:
        errors = self._raised if degree > self._degree else self._errors
        smooth, layers = _SMOOTH[degree], _LAYERS[degree]
        gains = errors * (1 - np.where(self._singular, 2**-self._order, smooth))

        def above(gain: float) -> NDArray[np.int32]:
            """Those that each gain this much for the cells of one vertex. Along an edge, those double."""
            wanted = np.ceil(np.log2(np.maximum(gains / gain, 0.5)) / (self._order + self._dim - 2))
            return np.clip(wanted, 0, self._most).astype(np.int32)

        def left(halvings: NDArray[np.int32]) -> float:
            graded = layers + (1 - layers) * 2.0 ** (-self._order * halvings)
            return self._sum(errors * np.where(self._singular, graded, smooth**halvings))

        low, high = 1e-15, 1.0
        least = left(above(low))
        aim = max(aim, min(_NEARLY * least, (1 + least) / 2))
        for _ in range(12):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if left(above(middle)) <= aim else (low, middle)
        return Plan(above(low), degree, left(above(low)), self._growth(above(low)))

    def _growth(self, halvings: NDArray[np.int32]) -> float:
        cells = self._mesh.topology.index_map(self._dim)
        counts, added = halvings[self._corners[:, : cells.size_local]], 0.0
        for turn in range(counts.max(initial=0)):
            marked = (counts > turn).sum(axis=0)
            added += (np.take(_ADDED[self._dim], marked) * 2.0 ** (turn * (marked - 1))).sum()
        return 1 + self._mesh.comm.allreduce(added) / cells.size_global

    def worst_place(self) -> str:
        geometry, errors = self._mesh.geometry, self._errors[self._corners.T].ravel()
        nodes = geometry.dofmaps[0][:, : self._dim + 1].ravel()
        own = (
            (errors.max(), tuple(geometry.x[nodes[errors.argmax()], : self._dim]))
            if errors.size
            else (0.0, ())
        )
        return show_point(np.array(self._mesh.comm.allreduce(own, op=MPI.MAX)[1]))

    def _sum(self, values: np.ndarray) -> float:
        return self._mesh.comm.allreduce(float(values[: self._owned].sum()))

    def _total(self, terms: Iterable[tuple[Indices, Array | float]]) -> Array:
        sums = la.vector(self._mesh.topology.index_map(0))
        for vertices, values in terms:
            np.add.at(sums.array, vertices.ravel(), np.broadcast_to(values, vertices.shape).ravel())
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array.copy()


def _claimed(source: Source, peaks: Array) -> tuple[Indices, Array]:
    """A singular vertex takes all that its facets and cells have."""
    claims = peaks[source.vertices]
    sums = claims.sum(axis=0)
    taken = source.shares.sum(axis=0) * claims / (sums + (sums == 0))
    return source.vertices, np.where(sums > 0, taken, source.shares)

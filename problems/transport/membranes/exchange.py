"""The solute flux B (c1 - c2) through membranes, as terms of one solute's equations.

Nothing else crosses: the weak form has no convection on a membrane. The flux acts node by node, so that it
joins only the two dofs of a node and keeps the maximum principle.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.symbolic import Scope
from problems.transport.coefficients import uses_time
from problems.transport.membranes.surfaces import Surface
from problems.transport.settings import Membrane
from problems.transport.sites import Array
from solvers.matrices.sparse import from_triplets

_NUDGE = 1e-6  # of a cell


def passage(permeance: Array, speeds: Array) -> Array:
    """c2 / c1 on the boundary, where only the permeate lies behind: c2 J = B (c1 - c2).

    Where fluid comes back, it too carries c2, which vanishes once the flow outruns the permeance.
    """
    return np.divide(permeance, permeance + np.abs(speeds), out=np.zeros_like(speeds), where=permeance > 0)


class Barrier:
    """A membrane that holds back one solute. ``flows()`` and ``speeds()`` are the fluid's, on the sites."""

    def __init__(
        self,
        surface: Surface,
        key: str,
        table: Membrane,
        space: fem.FunctionSpace,
        scope: Scope,
        normal_velocity: Expr,
    ) -> None:
        self.surface, self.behind, self.sides = surface, table.behind, surface.sites(space)
        self._key, self._scope = f"{key}.behind", scope
        if self.behind is not None and not surface.exterior:
            raise CaseError(f"{key} lies inside the mesh, which gives both its sides. Remove 'behind'.")
        if scope.time is not None and uses_time(table.permeance):
            raise CaseError(f"{key}.permeance uses t, but only the source and boundary data may. Remove t.")
        self._require(table.permeance, f"{key}.permeance")
        self.permeance = self._on_sites(table.permeance)
        self.flows, self.speeds = surface.moments(normal_velocity), surface.projection(normal_velocity)
        self.conductance = self.permeance * surface.areas
        if not surface.exterior:
            self.conductance[self.sides[0].dofs == self.sides[1].dofs] = 0.0  # an open end
        self.check()

    @property
    def collects(self) -> bool:
        """Whether only its own permeate lies behind it."""
        return self.surface.exterior and self.behind is None

    def check(self) -> None:
        """Raise ``CaseError`` if the concentration behind it makes no sense at the present time."""
        if self.behind is not None:
            self._require(self.behind, self._key)

    def outside(self) -> Array:
        """The given concentration behind it at the present time, or zero."""
        return self._on_sites(self.behind or 0.0)

    def beside(self, points: Array) -> Array:
        """The owned nodes' positions, with those that have a twin moved a little towards their cells."""
        points = points.copy()
        for side, sites in enumerate(self.sides if len(self.sides) == 2 else ()):
            counts = np.maximum(sites.add_up(np.ones(sites.dofs.shape)), 1.0)
            for axis, offsets in enumerate(self.surface.to_centres(side)):
                points[:, axis] += _NUDGE * sites.add_up(offsets) / counts
        return points

    def _on_sites(self, value: float | str) -> Array:
        return self._scope.evaluate(value, self.surface.points).reshape(self.surface.areas.shape)

    def _require(self, value: float | str, key: str) -> None:
        self._scope.require(
            value,
            key,
            lambda v: np.isfinite(v) & (v >= 0),
            "finite and not negative",
            facets=self.surface.facets,
        )


@dataclass(frozen=True)
class Crossing:
    """A barrier in the present flow. The solute flux on a site is ``conductance`` times the difference."""

    barrier: Barrier
    flows: Array
    conductance: Array

    def fluxes(self, *terms: Array) -> Array:
        """From the first side, for the sum of these nodal values, whose differences are taken one by one."""
        first, *second = self.barrier.sides
        if second:
            return self.conductance * sum(first.read(u) - second[0].read(u) for u in terms)
        return self.conductance * (first.read(sum(terms[1:], terms[0])) - self.barrier.outside())


class Exchange:
    """The terms of all barriers, for the flow as it is now. Vectors have the owned nodes. Collective."""

    def __init__(self, barriers: list[Barrier], space: fem.FunctionSpace) -> None:
        self._comm, self._size = space.mesh.comm, space.dofmap.index_map.size_local
        self.crossings = []
        for barrier in barriers:
            flows = barrier.flows()
            conductance = (
                flows * passage(barrier.permeance, barrier.speeds())
                if barrier.collects
                else barrier.conductance
            )
            self.crossings.append(Crossing(barrier, flows, conductance))

    def add_to(self, matrix: PETSc.Mat, *, zeros: bool = False) -> None:
        """Add the exchange, or with ``zeros`` only its pattern."""
        if self.crossings:
            rows, columns, values = (
                np.concatenate(part, axis=None) for part in zip(*self._entries(), strict=True)
            )
            addition = from_triplets(self._comm, matrix.getSizes(), rows, columns, values * (not zeros))
            matrix.axpy(1.0, addition, PETSc.Mat.Structure.DIFFERENT)
            addition.destroy()

    @cached_property
    def row_sums(self) -> Array:
        """What the membranes take from each node at a concentration of 1, less what the flow brings there."""
        sums = self.losses()
        for crossing in self.crossings:
            for sign, side in zip((-1, 1), crossing.barrier.sides, strict=False):
                sums += sign * side.add_up(crossing.flows)
        return sums

    def losses(self, facets: NDArray[np.int32] | None = None) -> Array:
        """The weight of each node in the flux out of the mesh, or out of these facets."""
        parts = (c.barrier.sides[0].add_up(c.conductance * mask) for c, mask in self._outer(facets))
        return sum(parts, np.zeros(self._size))

    def supply(self, facets: NDArray[np.int32] | None = None) -> Array:
        """What the concentration behind the boundary, or behind these facets, brings to each node."""
        parts = (
            c.barrier.sides[0].add_up(c.conductance * mask * c.barrier.outside())
            for c, mask in self._outer(facets)
            if c.barrier.behind
        )
        return sum(parts, np.zeros(self._size))

    def _outer(self, facets: NDArray[np.int32] | None) -> Iterator[tuple[Crossing, NDArray | float]]:
        for crossing in self.crossings:
            if (surface := crossing.barrier.surface).exterior:
                yield crossing, 1.0 if facets is None else np.isin(surface.facets, facets)[:, None]

    def _entries(self) -> Iterator[tuple[NDArray, NDArray, Array]]:
        for crossing in self.crossings:
            for row in crossing.barrier.sides:
                for column in crossing.barrier.sides:
                    yield row.numbers, column.numbers, crossing.conductance * (1 if row is column else -1)

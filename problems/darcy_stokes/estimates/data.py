"""What the forms miss of data that vary within a cell. The flow's roughness does not show that.

Each datum's mean is taken as the forms take it, and again with other points.
"""

from collections.abc import Callable, Mapping
from functools import cache

import basix
import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.device.barriers import PIECES
from problems.darcy_stokes.device.spaces import Array, Indices
from problems.darcy_stokes.settings import Region
from problems.darcy_stokes.system import System
from problems.flow.boundaries import anywhere
from problems.flow.hydrostatics import ROUNDING, sample
from problems.toolkit.fem.quadrature import FacetRule, cell_rule, map_points
from problems.toolkit.fem.symbolic import Value

_POINTS_AT_ONCE = 2**18
_FINE_DEGREE = 30


class Missed:
    """The ``forces`` at the local unknowns and the ``sources`` that the equations lack. Collective.

    They are those of the solution ``x``. The share ``misfit`` of each owned cell's drag counts as well.
    """

    def __init__(self, system: System, regions: Mapping[str, Region], x: PETSc.Vec, misfit: Array) -> None:
        self._model = model = system.model
        spaces, basis = model.spaces, model.spaces.basis
        drag, force, self._supply = self._by_cell(regions)
        self.sources = np.zeros(spaces.pressure_cells.size)
        self.sources[spaces.divergence.rows[:, 0]] = self._supply * spaces.divergence.unit
        self._cells = np.flatnonzero((drag + misfit > 0) | force.any(axis=1))
        self._loads, self.forces = np.zeros((0, basis.nodes.size)), np.zeros(basis.size)
        if not anywhere(spaces.mesh, self._cells >= 0):
            return
        # By rows, so that a barrier which a cell's points have missed counts with its neighbours' drag.
        dofs, drags = basis.dofs[self._cells], system.numbering.spread(system.drag_on(x))
        shares = np.ones(basis.nodes.size)
        shares[spaces.divergence.functions(np.column_stack([np.arange(spaces.dim + 1)] * 2))] = 0.5
        self._loads = np.minimum(drag + misfit, 1.0)[self._cells, None] * shares * drags[dofs]
        pushes = np.einsum("cid,cd->ci", basis.directions[self._cells], force[self._cells])
        self._loads += pushes * spaces.dim / basis.nodes.size
        self.forces = basis.sum(self._loads, dofs)

    def products(self, velocity: Array, pressures: Array) -> tuple[Indices, Array]:
        """Cells, and the size of the work done in each on a velocity and the cells' mean pressures."""
        work = np.abs(self._supply * pressures)
        work[self._cells] += np.abs(
            (self._loads * velocity[self._model.spaces.basis.dofs[self._cells]]).sum(axis=1)
        )
        cells = np.flatnonzero(work).astype(np.int32)
        return cells, work[cells]

    def _by_cell(self, regions: Mapping[str, Region]) -> tuple[Array, Array, Array]:
        """A share of the drag, a force, and a supply by sources or through given velocities."""
        model = self._model
        spaces, medium, scope = model.spaces, model.medium, model.scope
        owned, degree = model.network.compartments.owned, 2 * spaces.degree
        drag, supply, force = np.zeros(owned), np.zeros(owned), np.zeros((owned, spaces.dim))
        for part in medium.parts:
            cells, region = part.cells[part.cells < owned], regions[part.name]
            if part.varies and part.K is not None:
                cut = medium.cut[cells]
                for own, pieces in ((cells[~cut], 1), (cells[cut], PIECES[spaces.dim])):
                    used, missed = self._means(part.K, own, degree + 2, pieces, _tightness)
                    drag[own] = np.abs(missed) / np.maximum(used, used + missed)
            for totals, value in ((supply, region.source), (force, region.force)):
                if value is not None and scope.varies(value):
                    totals[cells] = (self._means(value, cells, degree + 3)[1].T * spaces.volumes[cells]).T
        for patch, _, _ in model.conditions.velocities:
            if patch.kind == "velocity" and scope.varies(patch.value):
                sides, outflows = spaces.sides(patch.facets), []
                for rule in (spaces.rule, FacetRule.of_degree(spaces.mesh.basix_cell(), _FINE_DEGREE)):
                    x, normals = rule.on(spaces.mesh, sides)
                    speeds = (sample(scope, patch, sides[:, 0], x) * normals).sum(axis=2)
                    outflows.append(speeds * spaces.weight(x) @ rule.weights)
                np.add.at(supply, sides[:, 0], outflows[0] - outflows[1])
        return drag, force, supply

    def _means(
        self,
        value: Value,
        cells: Indices,
        degree: int,
        pieces: int = 1,
        of: Callable[[Array], Array] = np.asarray,
    ) -> tuple[Array, Array]:
        """The means by the forms' rule, and what they lack."""
        mesh, scope = self._model.spaces.mesh, self._model.scope

        def mean(points: Array, weights: Array, *, as_forms: bool) -> Array:
            chunks = np.array_split(cells, 1 + cells.size * weights.size // _POINTS_AT_ONCE)
            values = (
                of(scope.sample(value, map_points(mesh, chunk, points)[0], chunk if as_forms else None))
                for chunk in chunks
            )
            return np.concatenate([np.tensordot(v, weights / weights.sum(), (1, 0)) for v in values])

        # Data from a file are dear to look up, and the forms see one value in each cell.
        if scope.uses_data(value) and pieces == 1:
            own = other = cell_rule(mesh.basix_cell(), 2)
        else:
            own, other = (
                cell_rule(mesh.basix_cell(), degree, pieces),
                _closed_rule(mesh.basix_cell(), degree, pieces + 1),
            )
        used, better = mean(*own, as_forms=True), mean(*other, as_forms=False)
        return used, np.where(np.abs(better - used) > ROUNDING * np.abs(used), better - used, 0.0)


@cache
def _closed_rule(cell: basix.CellType, degree: int, pieces: int) -> tuple[Array, Array]:
    """With points at the vertices too, since a step that cuts off a sliver of the cell shows only there."""
    (points, weights), vertices = cell_rule(cell, degree, pieces), basix.geometry(cell)
    vertices += 1e-3 * (vertices.mean(axis=0) - vertices)
    added = np.full(len(vertices), 0.02 * weights.sum() / pieces)
    at_points, at_vertices = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, x) for x in (points, vertices)
    )
    return np.vstack([points, vertices]), np.r_[
        weights - np.linalg.lstsq(at_points, at_vertices @ added)[0], added
    ]


def _tightness(K: Array) -> Array:
    """Of a number, a diagonal or a matrix at each point of each cell."""
    diagonal = np.einsum("cpii->cpi", K) if K.ndim == 4 else K
    return (1 / diagonal).sum(axis=2) if K.ndim > 2 else 1 / K

"""The velocity's unknowns that the boundary conditions give."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from problems.darcy_stokes.device.conditions import Conditions
from problems.darcy_stokes.device.spaces import Array, Expr, Spaces
from problems.flow.balance import absorb_net_inflow, check_net_inflow
from problems.flow.boundaries import Facets, Patch, facets_of
from problems.flow.hydrostatics import components
from problems.flow.profile import flow_rate
from problems.toolkit.case.context import Context
from problems.toolkit.fem.assembly import matrix_of
from problems.toolkit.fem.symbolic import Scope
from solvers.core.options import create_pc
from solvers.core.report import Control
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.elements.nodal.numbering import Numbering


class Prescribed:
    """The L2 projection of the given normal velocities, which keeps each facet's flux. Collective.

    ``fixed`` flags those local unknowns, and the ones on the inner ``walls``.
    """

    def __init__(
        self, spaces: Spaces, conditions: Conditions, walls: Facets, scope: Scope, context: Context
    ) -> None:
        self._spaces, self._conditions, self._scope, self._context = spaces, conditions, scope, context
        closed = facets_of(conditions.patches, "velocity", "flow_rate", "slip", "wall")
        self.fixed = self._on(np.r_[closed, walls])
        if not conditions.velocities:
            return
        # Not on the twin space: on a curved facet its normal trace depends on the tangential unknowns.
        u, v, n = ufl.TrialFunction(spaces.basis.space), ufl.TestFunction(spaces.basis.space), spaces.normal

        def flux(g: Expr, facets: Facets) -> fem.Form:
            return spaces.compile(ufl.dot(g, n) * ufl.dot(v, n) * spaces.ds(facets, 2 * spaces.degree + 4))

        facets = np.sort(np.concatenate([patch.facets for patch, _, _ in conditions.velocities]))
        self._numbering = numbering = Numbering(spaces.basis, self._on(facets))
        self._load = spaces.load([flux(g, patch.facets) for patch, _, g in conditions.velocities])
        mass = numbering.columns(matrix_of(flux(u, facets))).createSubMatrix(numbering.selection)
        scaled = create_pc(mass, "boundary_", {"pc_type": PETSc.PC.Type.JACOBI})
        self._ksp = create_ksp(mass, "cg", scaled, prefix="boundary_")

    def __call__(self, *, source: float, gross_source: float, warn: bool) -> Array:
        """The present values. In a closed domain they balance ``source``."""
        spaces, conditions, basis = self._spaces, self._conditions, self._spaces.basis
        u = fem.Function(basis.space)
        if conditions.velocities:
            x, b = self._numbering.vector(), self._numbering.vector()
            b.array[:] = self._numbering.gather(self._load())
            solve_linear(self._ksp, b, x, name="boundary projection", control=Control(rtol=1e-14))
            u.x.array[:] = self._numbering.spread(x.array)
        rates = {}
        for patch in conditions.patches:
            if patch.kind == "velocity":
                u.x.array[self._on(patch.facets[~components(self._scope, patch, spaces.rule)[0]])] = 0.0
            elif patch.kind == "flow_rate":
                rates[patch] = flow_rate(patch, self._scope)
                sides = spaces.sides(patch.facets)
                inflow = -spaces.mesh.comm.allreduce(spaces.fluxes(u.x.array, sides).sum())
                u.x.array[self._on(patch.facets)] *= rates[patch] / inflow
        if conditions.closed:
            options: dict[str, Any] = {
                "source": source,
                "context": self._context,
                "revolved": spaces.revolved,
            }
            check_net_inflow(
                spaces.mesh, self._given(), rates, gross_source=gross_source, warn=warn, **options
            )
            if conditions.velocities:
                absorb_net_inflow(
                    [(u, facets_of(conditions.patches, "velocity", "flow_rate", "wall"))], **options
                )
        return u.x.array.copy()

    def _given(self) -> dict[Patch, Expr]:
        given = [entry for entry in self._conditions.velocities if entry[0].kind != "flow_rate"]
        names = [patch.name for patch, _, _ in given]
        suffix = {False: " (fluid part)", True: " (porous part)"}
        return {
            replace(patch, name=patch.name + suffix[porous] * (names.count(patch.name) > 1)): g
            for patch, porous, g in given
        }

    def _on(self, facets: Facets) -> NDArray[np.bool_]:
        basis = self._spaces.basis
        return basis.marked(basis.on_facets(self._spaces.sides(facets)))

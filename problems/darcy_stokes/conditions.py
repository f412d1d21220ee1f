"""The boundary conditions: prescribed velocities, and the shear of tractions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.domain import Domain
from meshes.interface import sides
from problems.darcy_stokes.medium import Medium
from problems.darcy_stokes.settings import Exact
from problems.darcy_stokes.spaces import Expr
from problems.flow.balance import absorb_net_inflow, check_net_inflow, outflow_weights
from problems.flow.boundaries import (
    Condition,
    Facets,
    Patch,
    anywhere,
    cells_of,
    facets_of,
    is_closed,
    resolve_boundaries,
)
from problems.flow.hydrostatics import components
from problems.flow.pieces import refuse_sealed_pieces
from problems.flow.profile import developed_profile, flow_rate
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.assembly import matrix_of
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import facet_measures, integrate
from problems.toolkit.fem.quadrature import FacetRule
from problems.toolkit.fem.symbolic import Scope
from solvers.core.options import create_pc
from solvers.core.report import Control
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.elements.nodal.basis import NodalBasis
from solvers.elements.nodal.numbering import Numbering


class Conditions:
    """The ``boundaries`` on a medium. Walls move as a ``manufactured`` solution does. Collective.

    ``held`` are the fluid's facets whose tangential velocity is given. It is zero except on those in
    ``moving``. ``sheared`` has the tractions with a tangential part. ``rule`` is for the boundaries' data.
    """

    def __init__(
        self,
        domain: Domain,
        boundaries: Mapping[str, Condition],
        medium: Medium,
        scope: Scope,
        degree: int,
        manufactured: Exact | None,
        context: Context,
    ) -> None:
        self._medium, self._scope, self._context, self._mesh = medium, scope, context, domain.mesh
        self._degree = 2 * degree + 4
        self.rule = FacetRule.of_degree(domain.mesh.basix_cell(), self._degree)
        self.patches = resolve_boundaries(domain, boundaries)
        refuse_sealed_pieces(domain, self.patches)
        self.closed = is_closed(self.patches)
        self.held = self.along(facets_of(self.patches, "velocity", "flow_rate", "pressure", "wall"), False)
        self.sheared: list[tuple[Facets, Expr]] = []
        # Each given velocity is on a patch that lies along fluid alone, or along porous cells alone.
        self._velocities: list[tuple[Patch, bool, Expr]] = []
        self._rates: dict[Patch, float] = {}
        for patch in self.patches:
            self._read(patch, manufactured)
        self.moving = [
            (p.facets, g) for p, porous, g in self._velocities if not porous and p.kind != "flow_rate"
        ]

    def along(self, facets: Facets, porous: bool) -> Facets:
        """Those of the facets that bound porous cells, or fluid ones."""
        return facets[self._medium.porous[cells_of(self._mesh, facets)] == porous]

    def _measure(self, facets: Facets) -> ufl.Measure:
        return facet_measures(self._mesh, [facets], degree=self._degree)[0]

    def fixed(self, basis: NodalBasis) -> NDArray[np.bool_]:
        """Flags for the unknowns that the conditions prescribe."""
        return self._on(basis, facets_of(self.patches, "velocity", "flow_rate", "slip", "wall"))

    def prescribed(self, basis: NodalBasis, *, source: float, gross_source: float) -> fem.Function:
        """A velocity with only the prescribed unknowns. In a closed domain it balances ``source``."""
        u, context = fem.Function(basis.space, name="velocity"), self._context
        if self._velocities:
            u.x.array[:] = self._project(basis)
        for patch in self.patches:
            if patch.kind == "velocity":
                u.x.array[self._on(basis, patch.facets[~components(self._scope, patch, self.rule)[0]])] = 0.0
        for patch, rate in self._rates.items():
            weights = outflow_weights(basis.space, patch.facets, context)[:, 0]
            owned = basis.space.dofmap.index_map.size_local
            inflow = -self._mesh.comm.allreduce(weights[:owned] @ u.x.array[:owned])
            u.x.array[self._on(basis, patch.facets)] *= rate / inflow if rate else 0.0
        if self.closed:
            given = self._given()
            check_net_inflow(
                self._mesh, given, self._rates, source=source, gross_source=gross_source, context=context
            )
            if self._velocities:
                moving = facets_of(self.patches, "velocity", "flow_rate", "wall")
                absorb_net_inflow([(u, moving)], source=source, context=context)
        return u

    def _given(self) -> dict[Patch, Expr]:
        given = [(patch, porous, g) for patch, porous, g in self._velocities if patch.kind != "flow_rate"]
        names = [patch.name for patch, _, _ in given]
        suffix = {False: " (fluid part)", True: " (porous part)"}
        return {
            replace(patch, name=patch.name + suffix[porous] * (names.count(patch.name) > 1)): g
            for patch, porous, g in given
        }

    def _read(self, patch: Patch, manufactured: Exact | None) -> None:
        scope, dim, n = self._scope, self._mesh.topology.dim, ufl.FacetNormal(self._mesh)
        pieces = {porous: replace(patch, facets=self.along(patch.facets, porous)) for porous in (False, True)}
        pieces = {porous: p for porous, p in pieces.items() if anywhere(self._mesh, p.facets >= 0)}
        if patch.kind == "flow_rate":
            self._rates[patch] = rate = flow_rate(patch, scope)
            for porous, speed in self._developed(pieces).items():
                self._velocities.append((pieces[porous], porous, -scope.constant(rate) * speed * n))
            return
        if patch.kind == "traction" and True in pieces:
            raise CaseError(
                f"The boundary '{patch.name}' touches a porous region, which has no stress vector. "
                "Give it a 'pressure' in place of 'traction'."
            )
        for porous, piece in pieces.items():
            if patch.kind == "wall" and manufactured:
                self._velocities.append((piece, porous, self._medium.exact(manufactured, porous)[0]))
            elif patch.kind == "pressure":
                scope(patch.value, patch.key, shape=(), facets=piece.facets)
            elif patch.kind in ("velocity", "traction"):
                vector = scope(patch.value, patch.key, shape=(dim,), facets=piece.facets)
                if patch.kind == "velocity":
                    self._velocities.append((piece, porous, vector))
                elif anywhere(self._mesh, oblique := components(scope, piece, self.rule)[1]):
                    self.sheared.append((piece.facets[oblique], vector))

    def _developed(self, pieces: dict[bool, Patch]) -> dict[bool, Expr]:
        """Speeds of unit total rate. Fluid and porous parts share it as under one pressure gradient."""
        medium, context, constant = self._medium, self._context, self._scope.constant
        speeds: dict[bool, Expr] = {}
        if False in pieces:
            fluid, slip = pieces[False], self.along(facets_of(self.patches, "slip"), False)
            speeds[False] = developed_profile(
                self._mesh, fluid.facets, slip, name=fluid.name, context=context
            )
        if True in pieces:
            area = integrate(constant(1.0) * self._measure(pieces[True].facets), context)
            speeds[True] = constant(1 / area)
        if len(pieces) == 2:
            n, slope = ufl.FacetNormal(self._mesh), ufl.grad(speeds[False])
            slope -= ufl.dot(slope, n) * n
            resistance = integrate(ufl.dot(slope, slope) * self._measure(pieces[False].facets), context)
            K = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
            K.x.array[K.function_space.dofmap.list[:, 0]] = medium.permeability
            ratio = resistance * integrate(K * self._measure(pieces[True].facets), context)
            speeds = {side: constant(ratio**side / (1 + ratio)) * speed for side, speed in speeds.items()}
        return speeds

    def _on(self, basis: NodalBasis, facets: Facets) -> NDArray[np.bool_]:
        return basis.marked(basis.on_facets(sides(self._mesh, facets)))

    def _project(self, basis: NodalBasis) -> NDArray[np.float64]:
        """The L2 projection of the given normal velocities, which keeps each facet's flux."""
        u, v, n = ufl.TrialFunction(basis.space), ufl.TestFunction(basis.space), ufl.FacetNormal(self._mesh)
        facets = np.sort(np.concatenate([patch.facets for patch, _, _ in self._velocities]))
        numbering = Numbering(basis, self._on(basis, facets))

        def flux(g: Expr, facets: Facets) -> fem.Form:
            # Not on the twin space: on a curved facet its normal trace depends on the tangential unknowns.
            return compile_form(ufl.dot(g, n) * ufl.dot(v, n) * self._measure(facets), self._context)

        mass = matrix_of(flux(u, facets)).createSubMatrix(numbering.selection, numbering.selection)
        loads = [fem.assemble_vector(flux(g, patch.facets)).array for patch, _, g in self._velocities]
        x, b = mass.createVecs()
        b.array[:] = numbering.gather(basis.share(np.sum(loads, axis=0)))
        scaled = create_pc(mass, "boundary_", {"pc_type": PETSc.PC.Type.JACOBI})
        ksp = create_ksp(mass, "cg", scaled, prefix="boundary_")
        solve_linear(ksp, b, x, name="boundary projection", control=Control(rtol=1e-14))
        return numbering.spread(x.array)

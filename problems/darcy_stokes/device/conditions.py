"""The boundary conditions: which facets get which, and their data as UFL."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from meshes.domain import Domain, matches
from problems.darcy_stokes.device.medium import Medium
from problems.darcy_stokes.device.membranes import Membrane
from problems.darcy_stokes.device.spaces import Expr
from problems.darcy_stokes.settings import Exact
from problems.flow.axis import axis_facets
from problems.flow.boundaries import (
    Condition,
    Facets,
    Patch,
    anywhere,
    cells_of,
    describe_boundaries,
    facets_of,
    is_closed,
    resolve_boundaries,
)
from problems.flow.hydrostatics import components
from problems.flow.pieces import refuse_sealed_pieces
from problems.flow.profile import developed_profile, flow_rate
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.integrals import facet_measures, integrate
from problems.toolkit.fem.quadrature import FacetRule
from problems.toolkit.fem.symbolic import Scope


@dataclass(frozen=True)
class _Behind:
    """The condition of a membrane on the boundary, but for its resistance."""

    kind: str
    value: Any


class Conditions:
    """The ``boundaries`` and ``membranes`` on a medium. Walls move as a ``manufactured`` solution does.

    ``held`` are the fluid's exterior facets whose tangential velocity is given. It is zero except on those in
    ``moving``. ``opened`` are its inlets and outlets, and ``sheared`` has the tractions with a tangential
    part. Each of the ``velocities`` is on a patch along fluid alone, or along porous cells alone; that of a
    flow rate has the rate 1. Collective.
    """

    def __init__(
        self,
        domain: Domain,
        boundaries: Mapping[str, Condition],
        membranes: Mapping[str, Membrane],
        medium: Medium,
        scope: Scope,
        degree: int,
        manufactured: Exact | None,
        context: Context,
    ) -> None:
        self._domain, self._medium, self._scope, self._context = domain, medium, scope, context
        self._mesh, self._degree, self._membranes = domain.mesh, 2 * degree + 4, membranes
        behind = {}
        for name, membrane in membranes.items():
            if any(
                group.label == membrane.label
                for key in boundaries
                for group in matches(domain.boundaries, key)
            ):
                raise CaseError(f"'{name}' is listed both as a boundary and as a membrane. Remove one.")
            if membrane.exterior:
                behind[name] = (
                    _Behind("pressure", membrane.pressure) if membrane.permeance else _Behind("wall", None)
                )
        self.patches = resolve_boundaries(domain, {**boundaries, **behind})
        self.axis = axis_facets(domain) if medium.revolved else np.empty(0, np.int32)
        if medium.revolved:
            off = (replace(patch, facets=np.setdiff1d(patch.facets, self.axis)) for patch in self.patches)
            kept = [patch for patch in off if patch.kind == "wall" or anywhere(self._mesh, patch.facets >= 0)]
            self.patches = (Patch("(axis)", "slip", True, self.axis), *kept)
        refuse_sealed_pieces(domain, self.patches)
        self.closed = is_closed(self.patches)
        self.held = self.along(facets_of(self.patches, "velocity", "flow_rate", "pressure", "wall"), False)
        own = [patch for patch in self.patches if patch.name not in behind]
        self.opened = self.along(facets_of(own, "pressure", "traction"), False)
        self.sheared: list[tuple[Facets, Expr]] = []
        self.velocities: list[tuple[Patch, bool, Expr]] = []
        for patch in own:
            self._read(patch, manufactured)
        self.moving = [(p, g) for p, porous, g in self.velocities if not porous and p.kind != "flow_rate"]

    def along(self, facets: Facets, porous: bool) -> Facets:
        """Those of the facets that bound porous cells, or fluid ones."""
        return facets[self._medium.porous[cells_of(self._mesh, facets)] == porous]

    def describe(self) -> dict[str, str]:
        """What each boundary and membrane got, in words. Collective."""
        words = describe_boundaries(self._domain, self.patches, self._medium.porous)
        for group in self._domain.boundaries if self._medium.revolved else ():
            if not anywhere(self._mesh, ~np.isin(group.entities, self.axis)):
                words[group.label] = "the axis"
        for membrane in self._membranes.values():
            behind = (
                f", pressure {membrane.pressure} behind it"
                if membrane.exterior and membrane.permeance
                else ""
            )
            words[membrane.label] = f"membrane, permeance {membrane.permeance:g}{behind}"
        return words

    def _measure(self, facets: Facets) -> ufl.Measure:
        return facet_measures(self._mesh, [facets], degree=self._degree, revolved=self._medium.revolved)[0]

    def _read(self, patch: Patch, manufactured: Exact | None) -> None:
        scope, dim, n = self._scope, self._mesh.topology.dim, ufl.FacetNormal(self._mesh)
        pieces = {porous: replace(patch, facets=self.along(patch.facets, porous)) for porous in (False, True)}
        pieces = {porous: p for porous, p in pieces.items() if anywhere(self._mesh, p.facets >= 0)}
        if patch.kind == "flow_rate":
            flow_rate(patch, scope)
            self.velocities += [(pieces[side], side, -w * n) for side, w in self._developed(pieces).items()]
        elif patch.kind == "traction" and True in pieces:
            raise CaseError(
                f"The boundary '{patch.name}' touches a porous region, which has no stress vector. "
                "Give it a 'pressure' in place of 'traction'."
            )
        elif patch.kind == "wall" and manufactured:
            for kind, cells in self._medium.cells_by_type().items():
                facets = patch.facets[np.isin(cells_of(self._mesh, patch.facets), cells)]
                piece = replace(patch, facets=facets, value=manufactured.of(kind).velocity)
                self.velocities.append((piece, kind == "porous", self._medium.exact(manufactured, kind)[0]))
        for porous, piece in pieces.items():
            if patch.kind == "pressure":
                scope(patch.value, patch.key, shape=(), facets=piece.facets)
            elif patch.kind in ("velocity", "traction"):
                vector = scope(patch.value, patch.key, shape=(dim,), facets=piece.facets)
                if patch.kind == "velocity":
                    self.velocities.append((piece, porous, vector))
                    continue
                rule = FacetRule.of_degree(self._mesh.basix_cell(), self._degree)
                oblique = components(scope, piece, rule)[1] | scope.in_time(patch.value)
                if anywhere(self._mesh, oblique):
                    self.sheared.append((piece.facets[oblique], vector))

    def _developed(self, pieces: dict[bool, Patch]) -> dict[bool, Expr]:
        """Speeds of unit total rate. Fluid and porous parts share it as under one pressure gradient."""
        medium, context, constant = self._medium, self._context, self._scope.constant
        speeds: dict[bool, Expr] = {}
        K, screening = (fem.Function(fem.functionspace(self._mesh, ("DG", 0))) for _ in range(2))
        cells = K.function_space.dofmap.list[:, 0]
        K.x.array[cells], screening.x.array[cells] = medium.permeability, medium.tightness / medium.thickening
        if False in pieces:
            fluid, slip = pieces[False], self.along(facets_of(self.patches, "slip"), False)
            speeds[False] = developed_profile(
                self._mesh, fluid.facets, slip, name=fluid.name, context=context, revolved=medium.revolved,
                screening=screening if medium.has_brinkman else None,
            )  # fmt: skip
        if True in pieces:
            area = integrate(constant(1.0) * self._measure(pieces[True].facets), context)
            speeds[True] = constant(1 / area)
        if len(pieces) == 2:
            n, w = ufl.FacetNormal(self._mesh), speeds[False]
            slope = ufl.grad(w) - ufl.dot(ufl.grad(w), n) * n
            losses = ufl.dot(slope, slope) + screening * w**2
            resistance = integrate(losses * self._measure(pieces[False].facets), context)
            ratio = resistance * integrate(K * self._measure(pieces[True].facets), context)
            speeds = {side: constant(ratio**side / (1 + ratio)) * speed for side, speed in speeds.items()}
        return speeds

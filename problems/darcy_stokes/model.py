"""A case as spaces, terms and data. Each part is handed what it needs of the settings."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.interface import Interface, find_interface
from problems.darcy_stokes.device.conditions import Conditions
from problems.darcy_stokes.device.medium import Fluid, Medium
from problems.darcy_stokes.device.membranes import Membrane, find_membranes, permeances
from problems.darcy_stokes.device.network import Network
from problems.darcy_stokes.device.prescribed import Prescribed
from problems.darcy_stokes.device.restraint import check_restrained
from problems.darcy_stokes.device.spaces import Array, Spaces
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.terms import Term
from problems.darcy_stokes.terms.drag import drag, forchheimer
from problems.darcy_stokes.terms.forces import body_force, boundary_shear, pressure_steps
from problems.darcy_stokes.terms.friction import friction
from problems.darcy_stokes.terms.inertia import State, acceleration, convection
from problems.darcy_stokes.terms.membrane import Osmosis, membrane
from problems.darcy_stokes.terms.penalty import least_penalty, uniform_penalty
from problems.darcy_stokes.terms.viscosity import viscosity
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.integrals import integrate
from problems.toolkit.fem.symbolic import Scope
from solvers.elements.nodal.assembly import Form


@dataclass(frozen=True, eq=False)
class Layout:
    """A case's data on its mesh, checked: all of the model that needs no spaces."""

    scope: Scope
    medium: Medium
    membranes: dict[str, Membrane]
    permeances: Array
    interface: Interface | None
    conditions: Conditions


def lay_out(domain: Domain, settings: CaseSettings, context: Context, *, steady: bool = False) -> Layout:
    """Collective. ``steady`` holds a case in time at t = 0."""
    scope = Scope(domain.mesh, settings.constants, 0.0 if settings.time else None, data=domain.data)
    manufactured = settings.exact if settings.manufactured else None
    gravity = np.zeros(domain.dim) if settings.gravity is None else np.array(settings.gravity)
    if gravity.size != domain.dim:
        raise CaseError(f"'gravity' must have {domain.dim} components on this mesh, not {gravity.size}.")
    fluid = Fluid(settings.mu, settings.rho or 0.0, gravity, settings.inertial)
    regions = {name: region for name, region in settings.regions.items() if region.type != "solid"}
    medium = Medium(
        domain, regions, scope, fluid, K=settings.K, manufactured=manufactured, degree=settings.degree,
        revolved=settings.axisymmetric,
    )  # fmt: skip
    membranes = find_membranes(domain, settings.membranes, scope)
    skins = permeances(domain, membranes)
    interface = find_interface(domain.mesh, medium.porous, without=np.isfinite(skins))
    conditions = Conditions(
        domain, settings.boundaries, membranes, medium, scope, settings.degree, manufactured, context
    )
    if steady or not (settings.time and settings.inertial):
        check_restrained(domain, medium, interface, conditions, np.isfinite(skins), rough=settings.alpha > 0)
    return Layout(scope, medium, membranes, skins, interface, conditions)


class Model:
    """The momentum balance is the sum of the ``terms``, and the mass balance is div u = source. Collective.

    ``rate`` is the factor on the new velocity in a time step's acceleration, or zero. ``update`` brings the
    data to the scope's time: ``known``, the prescribed part of the velocity; and ``sources``, the source's
    moments at the owned pressure unknowns, with ``gross_source``, the integral of its magnitude.
    """

    def __init__(self, domain: Domain, settings: CaseSettings, context: Context, rate: float = 0.0) -> None:
        layout = lay_out(domain, settings, context, steady=not rate)
        self.scope, self.medium, self.conditions = scope, medium, conditions = (
            layout.scope,
            layout.medium,
            layout.conditions,
        )
        self.mu, self.alpha, self.membranes, self.permeances = (
            settings.mu,
            settings.alpha,
            layout.membranes,
            layout.permeances,
        )
        self.spaces = spaces = Spaces(
            domain.mesh,
            settings.degree,
            layout.interface,
            context,
            medium.revolved,
            np.isfinite(layout.permeances),
        )
        self.network = network = Network(spaces, medium, conditions.patches, layout.permeances, scope)
        self.osmosis = Osmosis()
        nonlinear = settings.inertial or any(part.form_drag is not None for part in medium.parts)
        self.state = State(spaces, rate * settings.inertial) if nonlinear else None

        pieces, viscous = network.compartments, ~medium.porous
        skins = np.isfinite(layout.permeances[pieces.facets]) & ~np.isin(pieces.facets, conditions.held)
        self.held = np.vstack(
            [spaces.sides(conditions.held), pieces.faces[skins & viscous[pieces.faces[:, 0]]]]
        )
        """The sides of the owned cells on which the tangential velocity is given."""
        self.penalty = (
            uniform_penalty(spaces, settings.penalty)
            if settings.penalty
            else least_penalty(spaces, medium.thickening * viscous, self.held, np.isfinite(layout.permeances))
        )
        self.terms = [
            pressure_steps(spaces, pieces, network.rest),
            *self._stresses(settings.inertial),
            *self._resistances(),
        ]
        self.terms += [body_force(spaces, part) for part in medium.parts if part.force is not None]

        walls = np.flatnonzero(layout.permeances == 0).astype(np.int32)
        self._prescribed = Prescribed(spaces, conditions, walls, scope, context)
        self.free: NDArray[np.bool_] = ~self._prescribed.fixed
        q, degree = ufl.TestFunction(spaces.pressures), 2 * spaces.degree + 3
        sources = [
            (part.source, spaces.dx(part.cells, degree)) for part in medium.parts if part.source is not None
        ]
        self._sources = [(spaces.compile(g * q * dx), spaces.compile(abs(g) * dx)) for g, dx in sources]
        self._evaluate(warn=True)

    def update(self) -> None:
        self.network.rest.update()
        self._evaluate(warn=False)

    def forms(self, *, porous: bool | None = None, drag: bool | None = None) -> list[Form]:
        """The linear terms' forms: all, or those with these flags."""
        chosen = (term for term in self.terms if porous in (None, term.porous) and drag in (None, term.drag))
        return [form for term in chosen for form in term.forms]

    def inside(self, porous: bool) -> NDArray[np.bool_]:
        """Flags for the local velocity unknowns of one side. Collective."""
        basis = self.spaces.basis
        return basis.marked(basis.dofs[self.medium.porous == porous])

    def _stresses(self, inertial: bool) -> list[Term]:
        """The terms of the fluid and the Brinkman regions."""
        spaces, medium, conditions, viscous = self.spaces, self.medium, self.conditions, ~self.medium.porous
        if not medium.has_fluid:
            return []
        mu = (
            spaces.by_cell(self.mu * medium.thickening)
            if medium.has_brinkman
            else self.scope.parameters["mu"]
        )
        sigma, moving = self.penalty.on(spaces.mesh), [(patch.facets, g) for patch, g in conditions.moving]
        terms = [
            viscosity(spaces, viscous, mu, sigma, self.held, moving),
            boundary_shear(spaces, conditions.sheared),
        ]
        if spaces.interface:
            terms.append(friction(spaces, medium, self.alpha * self.mu, mu, sigma))
        if self.state and inertial:
            density, sides = (
                medium.fluid.rho / medium.porosity,
                {"held": self.held, "opened": conditions.opened},
            )
            terms.append(
                convection(spaces, viscous, density, medium.porosity, self.state, moving=moving, **sides)
            )
            if self.state.rate:
                terms.append(acceleration(spaces, viscous, density, self.state.rate))
        return terms

    def _resistances(self) -> list[Term]:
        spaces, medium, pieces = self.spaces, self.medium, self.network.compartments
        terms = [drag(spaces, part, medium.cut) for part in medium.parts if part.K is not None]
        if self.state:
            parts = (part for part in medium.parts if part.form_drag is not None)
            terms += [forchheimer(spaces, part, self.state.velocity) for part in parts]
        if self.membranes:
            faces = self.network.skins >= 0
            resistances, exterior = 1 / self.permeances[pieces.facets[faces]], pieces.beyond[faces] < 0
            terms.append(membrane(spaces, pieces.faces[faces], resistances, exterior, self.osmosis))
        return terms

    def _evaluate(self, *, warn: bool) -> None:
        spaces, comm = self.spaces, self.spaces.mesh.comm
        self.sources, self.gross_source = np.zeros(spaces.pressure_cells.size), 0.0
        for moments, magnitude in self._sources:
            self.sources += fem.assemble_vector(moments).array[: self.sources.size]
            self.gross_source += integrate(magnitude)
        source = comm.allreduce(self.sources @ spaces.unit_pressure)
        self.known = self._prescribed(source=source, gross_source=self.gross_source, warn=warn)
        if self.conditions.closed and self.gross_source:
            # What is left of the imbalance is the quadrature error of sources that cancel.
            weights = np.abs(self.sources) * spaces.unit_pressure
            rows = np.array([self.sources + spaces.divergence.of(self.known), weights])
            excess, total = comm.allreduce(rows @ spaces.unit_pressure)
            self.sources -= excess / (total or 1.0) * weights

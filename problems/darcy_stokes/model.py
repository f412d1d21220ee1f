"""A case as spaces, terms and data. Only this module reads the settings; each part gets what it needs."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from meshes.interface import Interface, find_interface
from problems.darcy_stokes.conditions import Conditions
from problems.darcy_stokes.medium import Medium
from problems.darcy_stokes.network import Network
from problems.darcy_stokes.restraint import check_restrained
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.spaces import Array, Spaces
from problems.darcy_stokes.terms import Term
from problems.darcy_stokes.terms.drag import drag
from problems.darcy_stokes.terms.forces import body_force, boundary_shear, pressure_steps
from problems.darcy_stokes.terms.friction import friction
from problems.darcy_stokes.terms.viscosity import penalty, viscosity
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.integrals import integrate
from problems.toolkit.fem.symbolic import Scope


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """The momentum balance is the sum of the ``terms``, and the mass balance is div u = source.

    ``known`` is the prescribed part of the velocity, and ``free`` flags its other local unknowns. ``sources``
    holds the source's moments, at the owned pressure unknowns; ``gross_source`` integrates its magnitude.
    """

    mu: float
    spaces: Spaces
    medium: Medium
    conditions: Conditions
    network: Network
    terms: tuple[Term, ...]
    known: Array
    free: NDArray[np.bool_]
    sources: Array
    gross_source: float

    def forms(self, porous: bool) -> list[fem.Form]:
        """Those of the porous side, or of the fluid's."""
        return [form for term in self.terms if term.porous == porous for form in term.forms]

    def load(self, porous: bool) -> Array:
        loads = (term.load for term in self.terms if term.porous == porous and term.load is not None)
        return sum(loads, np.zeros(self.known.size))

    def inside(self, porous: bool) -> NDArray[np.bool_]:
        """Flags for the local velocity unknowns of one side. Collective."""
        basis = self.spaces.basis
        return basis.marked(basis.dofs[self.medium.porous == porous])


def lay_out(
    domain: Domain, settings: CaseSettings, context: Context
) -> tuple[Scope, Medium, Interface | None, Conditions]:
    """The case's data on its mesh, checked: all of the model that needs no spaces. Collective."""
    mesh, degree = domain.mesh, settings.degree
    scope = Scope(mesh, settings.constants, data=domain.data)
    manufactured = settings.exact if settings.manufactured else None
    weight = _weight(settings, domain.dim)
    medium = Medium(
        domain, settings.regions, scope, K=settings.K, weight=weight, manufactured=manufactured, degree=degree
    )
    interface = find_interface(mesh, medium.porous)
    conditions = Conditions(domain, settings.boundaries, medium, scope, degree, manufactured, context)
    check_restrained(domain, medium, interface, conditions, rough=settings.alpha > 0)
    return scope, medium, interface, conditions


def build_model(domain: Domain, settings: CaseSettings, context: Context) -> Model:
    """Collective."""
    mesh, degree = domain.mesh, settings.degree
    scope, medium, interface, conditions = lay_out(domain, settings, context)
    spaces = Spaces(mesh, degree, interface, context)
    network = Network(spaces, medium, conditions.patches, scope, conditions.rule)

    mu, sigma = scope.parameters["mu"], penalty(mesh, degree, scope.constant(settings.penalty))
    terms = [pressure_steps(spaces, network.compartments, network.rest)]
    if medium.has_fluid:
        terms.append(viscosity(spaces, ~medium.porous, mu, sigma, conditions.held, conditions.moving))
        terms.append(boundary_shear(spaces, conditions.sheared))
    if spaces.interface:
        terms.append(friction(spaces, medium, settings.alpha, mu, sigma))
    terms += [drag(spaces, part, medium.cut) for part in medium.parts if part.porous]
    terms += [body_force(spaces, part) for part in medium.parts if part.force is not None]

    sources, gross_source = _sources(spaces, medium, context)
    source = mesh.comm.allreduce(sources @ spaces.unit_pressure)
    known = conditions.prescribed(spaces.basis, source=source, gross_source=gross_source).x.array.copy()
    if conditions.closed and gross_source:
        # What is left of the imbalance is the quadrature error of sources that cancel.
        weights = np.abs(sources) * spaces.unit_pressure
        rows = np.array([sources + spaces.divergence.of(known), weights])
        excess, total = mesh.comm.allreduce(rows @ spaces.unit_pressure)
        sources -= excess / (total or 1.0) * weights
    return Model(
        mu=settings.mu, spaces=spaces, medium=medium, conditions=conditions, network=network,
        terms=tuple(terms), known=known, free=~conditions.fixed(spaces.basis), sources=sources,
        gross_source=gross_source,
    )  # fmt: skip


def _weight(settings: CaseSettings, dim: int) -> Array:
    if settings.gravity is None or settings.rho is None:
        return np.zeros(dim)
    if len(settings.gravity) != dim:
        raise CaseError(f"'gravity' must have {dim} components on this mesh, not {len(settings.gravity)}.")
    return settings.rho * np.array(settings.gravity)


def _sources(spaces: Spaces, medium: Medium, context: Context) -> tuple[Array, float]:
    q, moments, gross = ufl.TestFunction(spaces.pressures), np.zeros(spaces.pressure_cells.size), 0.0
    for part in medium.parts:
        if part.source is not None:
            dx = spaces.dx(part.cells, 2 * spaces.degree + 3)
            moments += fem.assemble_vector(spaces.compile(part.source * q * dx)).array[: moments.size]
            gross += integrate(abs(part.source) * dx, context)
    return moments, gross

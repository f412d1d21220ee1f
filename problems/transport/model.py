"""The weak form of porosity du/dt + c0 u + div(a u) - div(nu grad u) = f.

Convection is in conservative form. For a continuous velocity that equals the skew-symmetric form of
Bonazzoli, Claeys, Nataf and Tournier, and it conserves mass with a discontinuous one too.
"""

import logging
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad
from ufl.core.expr import Expr

from meshes.domain import Domain
from problems.flow.boundaries import Patch, anywhere
from problems.toolkit.case.expressions import check_names, parse, variables
from problems.toolkit.fem.cut_space import cut_space
from problems.toolkit.fem.integrals import facet_measures
from problems.toolkit.fem.quadrature import interior_scheme
from problems.toolkit.fem.symbolic import Scope
from problems.transport.boundaries import Boundaries
from problems.transport.coefficients import Coefficients, uses_time
from problems.transport.measures import Measures
from problems.transport.membranes.exchange import Barrier
from problems.transport.membranes.surfaces import Surface, membrane_group
from problems.transport.narrow import narrowing
from problems.transport.settings import CaseSettings

_LOG = logging.getLogger(__name__)


class Model:
    """One solute's space, coefficients and forms. ``flow`` is a computed velocity in H(div). Collective.

    ``surfaces`` has all the case's membranes by label, and ``barriers`` those that hold this solute back.
    If it ``reacts``, its source is left out of the forms, to be evaluated with the other species'.
    """

    def __init__(
        self,
        domain: Domain,
        settings: CaseSettings,
        flow: fem.Function | None = None,
        surfaces: Mapping[str, Surface] | None = None,
    ) -> None:
        self.domain, self.settings, self.flow, self.surfaces = domain, settings, flow, surfaces or {}
        self.mesh = mesh = domain.mesh
        self.measures = Measures(domain, settings.revolved)
        self._holding = {
            name: self.surfaces[membrane_group(domain, name).label] for name in settings.membranes
        }
        self.space = self.lagrange(settings.degree)
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.scope = Scope(mesh, settings.constants, time=0.0 if settings.time else None, data=domain.data)

        self.coefficients = coefficient = Coefficients(domain, settings, self.scope)
        self.a = coefficient("velocity", shape=(domain.dim,)) if flow is None else flow
        self.nu, self.c0 = coefficient("nu", positive=True), coefficient("c0")
        self.reacts = bool(settings.species) and self._source_reacts()
        self.f = self.scope.constant(0.0) if self.reacts else coefficient("source")
        self.porosity = coefficient("porosity", positive=True)
        self._dispersion = self._dispersion_tensor()
        if settings.time is None and any(part.value != 1 for part in coefficient.parts("porosity")):
            _LOG.warning("'porosity' has no effect on a steady case. Add a [time] table, or remove it.")
        if settings.flow_has_sources:  # fluid that a sink withdraws takes its solute along
            self.c0 += ufl.max_value(-self.measures.div(self.a), 0.0)
        self.normal_velocity = dot(self.a, ufl.FacetNormal(mesh))
        self.barriers = {
            surface.group.label: Barrier(
                surface,
                f"membranes.{name}",
                settings.membranes[name],
                self.space,
                self.scope,
                self.normal_velocity,
            )
            for name, surface in self._holding.items()
        }
        self.boundaries = self._boundaries()
        self.exact = settings.exact and self.scope(
            settings.exact.concentration, "exact.concentration", shape=()
        )
        if settings.time:
            self.scope.check(settings.time.initial, "time.initial")

        # Exact for the convection terms of a computed flow, so that a uniform concentration stays uniform.
        velocity_degree = 1 if flow is None else flow.ufl_element().embedded_superdegree
        self._facet_degree = 2 * settings.degree + max(velocity_degree, 2) + self.measures.degree
        degree = 2 * settings.degree + max(velocity_degree - 1, 1) + self.measures.degree
        scheme = interior_scheme(mesh.basix_cell(), degree)
        self.dx = self.measures(ufl.dx(domain=mesh, degree=degree, scheme=scheme))

    @cached_property
    def points(self) -> NDArray[np.float64]:
        """The position of each owned dof, as a row."""
        return self.space.tabulate_dof_coordinates()[
            : self.space.dofmap.index_map.size_local, : self.domain.dim
        ]

    def initial(self) -> NDArray[np.float64]:
        """The owned values at t = 0. A dof on a membrane reads them a little way into its own side."""
        assert self.settings.time
        points = self.points
        for barrier in self.barriers.values():
            points = barrier.beside(points)
        return self.boundaries.impose(self.scope.evaluate(self.settings.time.initial, points.T))

    def lagrange(self, degree: int) -> fem.FunctionSpace:
        """Lagrange elements that jump where the solute does."""
        inner = [surface.group.entities for surface in self._holding.values() if not surface.exterior]
        return cut_space(self.mesh, degree, np.concatenate([np.empty(0, np.int32), *inner]))

    def diffusion(self, gradient: Expr, nu: Expr | None = None) -> Expr:
        """The diffusivity, with the dispersion, times a vector."""
        molecular = (self.nu if nu is None else nu) * gradient
        return molecular if self._dispersion is None else molecular + self._dispersion * gradient

    def operator(self, *, upwind: bool = False) -> ufl.Form:
        """The steady operator. ``upwind`` adds the diffusion of a first-order scheme."""
        u, v, a, nu = self.u, self.v, self.a, self.nu
        if upwind:
            nu = ufl.max_value(nu, self._streamline_rate / self._inverse_area)
        cells = self.c0 * u * v - u * dot(a, grad(v)) + dot(self.diffusion(grad(u), nu), grad(v))
        if self.settings.scheme == "supg":
            convection = dot(a, grad(u)) + self._expansion * u
            cells += (
                self.c0 * u + convection - self.measures.div(self.diffusion(grad(u), nu))
            ) * self._streamline_test
        elif self.settings.scheme == "limiter" and (self.settings.species or self.barriers):
            cells += narrowing(self.mesh, a, u, v, self._hat_gradients)
        return cells * self.dx + self.outflow(
            u * v, self.boundaries.facets("value", "flux", "inflow", "wall")
        )

    def mass(self) -> ufl.Form:
        """The form of the time derivative."""
        return self.porosity * self.u * self.test * self.dx

    def lumped_mass(self) -> ufl.Form:
        """The diagonal form of the time derivative, at degree 1."""
        vertices = ufl.dx(domain=self.mesh, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        return self.porosity * self.u * self.v * self.measures(vertices)

    def load(self) -> ufl.Form:
        """The source, less the boundary flux that is given."""
        return self.f * self.test * self.dx - self.given_flux(
            self.v, self.boundaries.facets("flux", "inflow")
        )

    def on_uniform(self) -> ufl.Form:
        """The operator on a concentration of 1, in strong form: without terms that cancel."""
        rate = self.c0 + self._expansion
        (ds,) = self.ds(self.boundaries.facets("inflow"))
        return rate * self.test * self.dx - ufl.min_value(self.normal_velocity, 0.0) * self.v * ds

    def passing(self) -> ufl.Form:
        """About the volume of fluid that passes each node in unit time."""
        return self._streamline_rate * self.v * self.dx

    def outflow(self, u: Expr, facets: NDArray[np.int32]) -> ufl.Form:
        """What the flow carries through these facets at concentration ``u``. An inflow only lets it out."""
        inflow, facets = (
            self.boundaries.facets("inflow"),
            np.setdiff1d(facets, self.boundaries.facets("membrane")),
        )
        both_ways, one_way = self.ds(np.setdiff1d(facets, inflow), np.intersect1d(facets, inflow))
        form = self.normal_velocity * u * both_ways
        if any(patch.kind == "inflow" for patch in self.boundaries.patches):
            form += ufl.max_value(self.normal_velocity, 0.0) * u * one_way
        return form

    def given_flux(self, weight: Expr | float, facets: NDArray[np.int32]) -> ufl.Form:
        """The outward flux that the case prescribes on these facets, which may be an empty form."""
        patches = [patch for patch in self.boundaries.patches if patch.kind in ("flux", "inflow")]
        measures = self.ds(*(np.intersect1d(facets, patch.facets) for patch in patches))
        densities = (self.boundaries.given_flux(patch, self.normal_velocity) for patch in patches)
        return sum((g * weight * ds for g, ds in zip(densities, measures, strict=True)), ufl.Form([]))

    def robin(self, *, step: float | None = None, width: float | None = None) -> Expr:
        """The coefficient of the absorbing condition between subdomains, in an implicit ``step`` if given.

        The paper's is sqrt((a.n)^2 + 4 c0 nu) / 2; the conservative form needs a.n / 2 beside it. Without
        reaction it would leave an inner subdomain singular, so it is kept above nu / ``width`` if given.
        """
        rate = self.c0 + self.porosity * self.scope.constant(1 / step if step else 0.0)
        rate = ufl.max_value(rate, self.nu * self.scope.constant(width**-2 if width else 0.0))
        return (self.normal_velocity + ufl.sqrt(self.normal_velocity**2 + 4 * rate * self.nu)) / 2

    def ds(self, *facets: NDArray[np.int32]) -> list[ufl.Measure]:
        """A measure for each set of facets. Those of one call can share a form."""
        return list(map(self.measures, facet_measures(self.mesh, facets, degree=self._facet_degree)))

    @cached_property
    def load_varies(self) -> bool:
        """Whether the source or the boundary data depend on time."""
        data = [part.value for part in self.coefficients.parts("source")]
        data += [patch.value for patch in self.boundaries.patches]
        data += [barrier.behind for barrier in self.barriers.values()]
        return any(uses_time(value) for value in data if value is not None)

    def set_time(self, time: float) -> None:
        """Move the data to this time, and check that they are finite. Collective."""
        if self.scope.time is not None:
            self.scope.time.value = time
        self.boundaries.check_at_present_time()
        for key, value, cells in self.coefficients.parts("source"):
            if uses_time(value) and not self.reacts:
                self.scope.check(value, key, cells=cells)
        for barrier in self.barriers.values():
            barrier.check()

    @property
    def test(self) -> Expr:
        """The test function, with SUPG's addition."""
        return self.v + self._streamline_test if self.settings.scheme == "supg" else self.v

    def height(self, normal: Expr) -> Expr:
        """The cell's extent along a unit vector."""
        return 2 / sum(abs(dot(normal, gradient)) for gradient in self._hat_gradients)

    @property
    def _expansion(self) -> Expr:
        """The velocity's divergence. That of a computed flow without sources is only its error."""
        exact = self.flow is not None and not self.settings.flow_has_sources
        return ufl.zero() if exact else self.measures.div(self.a)

    def _source_reacts(self) -> bool:
        """Whether the source uses a species, or consumes, which it can only do while there is some."""
        settings, found = self.settings, False
        known = [*settings.species, *"xyz"[: self.domain.dim], *settings.constants, *self.domain.data]
        for key, value, cells in self.coefficients.parts("source"):
            check_names(value, known + ["t"] * bool(settings.time), key=key)
            if variables(parse(value)) & set(settings.species):
                found = True
            else:
                self.scope.check(value, key, cells=cells)
                found |= anywhere(self.mesh, self.scope.evaluate(value, self.scope.points(cells=cells)) < 0)
        return found

    def _dispersion_tensor(self) -> Expr | None:
        """Bear's aT |a| I + (aL - aT) a a^T / |a|."""
        parts = self.coefficients.parts("dispersivity")
        if not any(any(part.value) for part in parts):
            return None
        along, across = self.coefficients("dispersivity", shape=(2,))
        for key, value, cells in parts:
            self.scope.require(value, key, lambda v: v >= 0, "zero or positive", cells=cells)
        speed = ufl.sqrt(dot(self.a, self.a) + 1e-200)
        return across * speed * ufl.Identity(self.domain.dim) + (along - across) / speed * ufl.outer(
            self.a, self.a
        )

    def _boundaries(self) -> Boundaries:
        membranes = [
            Patch(name, "membrane", self.settings.membranes[name].permeance, surface.group.entities)
            for name, surface in self._holding.items()
            if surface.exterior
        ]
        exempt = [self.measures.axis, *(surface.group.entities for surface in self.surfaces.values())]
        return Boundaries(
            self.domain, self.settings, self.space, self.scope, membranes, np.concatenate(exempt)
        )

    @cached_property
    def _streamline_test(self) -> Expr:
        """SUPG's addition to the test function, tau a.grad(v)."""
        p, theta = self.settings.degree, self.settings.theta
        if theta is None:
            # h / 2p|a| where convection rules and h^2 / 12 p^2 nu where diffusion does, on cells of any shape
            spreading = sum(dot(self.diffusion(gradient), gradient) for gradient in self._hat_gradients)
            rates = (p * self._streamline_rate, 6 * p**2 * spreading, self.c0)
            tau = 1 / ufl.sqrt(sum(rate**2 for rate in rates))
        else:
            speed = ufl.sqrt(dot(self.a, self.a))
            tau = ufl.conditional(
                ufl.gt(speed, 0.0), self.scope.constant(theta) * self._diameter() / speed, 0.0
            )
        return tau * dot(self.a, grad(self.v))

    @property
    def _streamline_rate(self) -> Expr:
        """2 |a| / h, with h the length of the cell along the flow."""
        return sum(abs(dot(self.a, gradient)) for gradient in self._hat_gradients)

    @property
    def _inverse_area(self) -> Expr:
        """2 / h^2, with h the thickness of the cell."""
        return sum(dot(gradient, gradient) for gradient in self._hat_gradients)

    @cached_property
    def _hat_gradients(self) -> list[Expr]:
        rows = [ufl.JacobianInverse(self.mesh)[i, :] for i in range(self.domain.dim)]
        return [*rows, -sum(rows[1:], rows[0])]

    def _diameter(self) -> fem.Function:
        """The longest edge of each cell. UFL's own is not defined on curved cells."""
        diameter = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        dofs = diameter.function_space.dofmap.list[:, 0]
        diameter.x.array[dofs] = self.mesh.h(self.domain.dim, np.arange(len(dofs), dtype=np.int32))
        return diameter

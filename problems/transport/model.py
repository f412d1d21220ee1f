"""The weak form of porosity du/dt + c0 u + div(a u) - div(nu grad u) = f.

Convection is in conservative form. For a continuous velocity that equals the skew-symmetric form of
Bonazzoli, Claeys, Nataf and Tournier, and it conserves mass with a discontinuous one too.
"""

import logging
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import div, dot, grad
from ufl.core.expr import Expr

from meshes.domain import Domain
from problems.toolkit.fem.integrals import facet_measures
from problems.toolkit.fem.quadrature import interior_scheme
from problems.toolkit.fem.symbolic import Scope
from problems.transport.boundaries import Boundaries
from problems.transport.coefficients import Coefficients, uses_time
from problems.transport.settings import CaseSettings

_LOG = logging.getLogger(__name__)


class Model:
    """A case's space, coefficients and forms. ``flow`` is a computed velocity in H(div). Collective."""

    def __init__(self, domain: Domain, settings: CaseSettings, flow: fem.Function | None = None) -> None:
        self.domain, self.settings, self.flow = domain, settings, flow
        self.mesh = mesh = domain.mesh
        self.space = fem.functionspace(mesh, ("Lagrange", settings.degree))
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.scope = Scope(mesh, settings.constants, time=0.0 if settings.time else None, data=domain.data)

        self.coefficients = coefficient = Coefficients(domain, settings, self.scope)
        self.a = coefficient("velocity", shape=(domain.dim,)) if flow is None else flow
        self.nu, self.c0, self.f = coefficient("nu", positive=True), coefficient("c0"), coefficient("source")
        self.porosity = coefficient("porosity", positive=True)
        if settings.time is None and any(part.value != 1 for part in coefficient.parts("porosity")):
            _LOG.warning("'porosity' has no effect on a steady case. Add a [time] table, or remove it.")
        if settings.flow_has_sources:
            self.c0 += ufl.max_value(-div(self.a), 0.0)  # fluid that a sink withdraws takes its solute along
        self.boundaries = Boundaries(domain, settings, self.space, self.scope)
        self.normal_velocity = dot(self.a, ufl.FacetNormal(mesh))

        # Exact for the convection terms of a computed flow, so that a uniform concentration stays uniform.
        velocity_degree = 1 if flow is None else flow.ufl_element().embedded_superdegree
        self._facet_degree = 2 * settings.degree + max(velocity_degree, 2)
        degree = 2 * settings.degree + max(velocity_degree - 1, 1)
        self.dx = ufl.dx(domain=mesh, degree=degree, scheme=interior_scheme(mesh.basix_cell(), degree))

    def operator(self, *, upwind: bool = False) -> ufl.Form:
        """The steady operator. ``upwind`` adds the diffusion of a first-order scheme."""
        u, v, a, nu = self.u, self.v, self.a, self.nu
        if upwind:
            nu = ufl.max_value(nu, self._streamline_rate / self._inverse_area)
        cells = self.c0 * u * v - u * dot(a, grad(v)) + nu * dot(grad(u), grad(v))
        if self.settings.scheme == "supg":
            cells += (self.c0 * u + div(a * u) - div(nu * grad(u))) * self._streamline_test
        return cells * self.dx + self.outflow(
            u * v, self.boundaries.facets("value", "flux", "inflow", "wall")
        )

    def mass(self) -> ufl.Form:
        """The form of the time derivative."""
        return self.porosity * self.u * self._test * self.dx

    def lumped_mass(self) -> ufl.Form:
        """The diagonal form of the time derivative, at degree 1."""
        return (
            self.porosity
            * self.u
            * self.v
            * ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        )

    def load(self) -> ufl.Form:
        """The source, less the boundary flux that is given."""
        return self.f * self._test * self.dx - self.given_flux(
            self.v, self.boundaries.facets("flux", "inflow")
        )

    def on_uniform(self) -> ufl.Form:
        """The operator on a concentration of 1, in strong form: without terms that cancel."""
        rate = (
            self.c0 if self.flow is not None and not self.settings.flow_has_sources else self.c0 + div(self.a)
        )
        (ds,) = self.ds(self.boundaries.facets("inflow"))
        return rate * self._test * self.dx - ufl.min_value(self.normal_velocity, 0.0) * self.v * ds

    def passing(self) -> ufl.Form:
        """About the volume of fluid that passes each node in unit time."""
        return self._streamline_rate * self.v * self.dx

    def outflow(self, u: Expr, facets: NDArray[np.int32]) -> ufl.Form:
        """What the flow carries through these facets at concentration ``u``. An inflow only lets it out."""
        inflow = self.boundaries.facets("inflow")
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
        return facet_measures(self.mesh, facets, degree=self._facet_degree)

    @cached_property
    def load_varies(self) -> bool:
        """Whether the source or the boundary data depend on time."""
        data = [part.value for part in self.coefficients.parts("source")]
        data += [patch.value for patch in self.boundaries.patches]
        return any(uses_time(value) for value in data if value is not None)

    def set_time(self, time: float) -> None:
        """Move the data to this time, and check that they are finite. Collective."""
        if self.scope.time is not None:
            self.scope.time.value = time
        self.boundaries.check_at_present_time()
        for key, value, cells in self.coefficients.parts("source"):
            if uses_time(value):
                self.scope.check(value, key, cells=cells)

    @property
    def _test(self) -> Expr:
        return self.v + self._streamline_test if self.settings.scheme == "supg" else self.v

    @cached_property
    def _streamline_test(self) -> Expr:
        """SUPG's addition to the test function, tau a.grad(v)."""
        p, theta = self.settings.degree, self.settings.theta
        if theta is None:
            # h / 2p|a| where convection rules and h^2 / 12 p^2 nu where diffusion does, on cells of any shape
            rates = (p * self._streamline_rate, 6 * p**2 * self.nu * self._inverse_area, self.c0)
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

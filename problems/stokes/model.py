"""The Taylor-Hood discretisation of -div(stress) + density (u . grad) u = f, div u = 0."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from meshes.domain import Domain
from problems.flow.boundaries import facets_of, is_closed, resolve_boundaries
from problems.flow.pieces import refuse_sealed_pieces
from problems.stokes.background import Background
from problems.stokes.boundary_values import BoundaryValues
from problems.stokes.loads import Loads
from problems.stokes.matrices import for_each_component, tie_to_neighbours
from problems.stokes.normals import Array
from problems.stokes.settings import TaylorHoodSettings
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.memory import warn_if_too_large
from problems.toolkit.fem.assembly import matrix_of, vector_of
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import facet_measures
from problems.toolkit.fem.symbolic import Scope

type Expr = ufl.core.expr.Expr


def needed_bytes(domain: Domain, degree: int, inertia: bool) -> float:
    """An estimate of an iterative solve's memory, from measurements at degree 2."""
    dim = domain.dim
    cells = domain.mesh.topology.index_map(dim).size_global
    unknowns = cells * (dim * degree**dim + (degree - 1) ** dim) / math.factorial(dim)
    return unknowns * (degree / 2) ** (dim - 1) * dim * (1100 if inertia else 450)


class TaylorHood:
    """A case's spaces, forms and state. The unknowns are the change from the boundary values. Collective.

    The pressure unknowns and the continuity equation are scaled by ``scale``, the viscosity over the mean
    cell size, so that the Euclidean norm of a residual does not depend on the units. ``p`` excludes
    the pressures that only balance the load: ``loads.hydrostatic`` and the ``background``.
    """

    def __init__(
        self, domain: Domain, settings: TaylorHoodSettings, context: Context, *, inertia: bool
    ) -> None:
        self.domain, self.settings, self.context, self.inertia = domain, settings, context, inertia
        self.mesh = mesh = domain.mesh
        warn_if_too_large(needed_bytes(domain, settings.degree, inertia), domain.comm)
        self.patches = resolve_boundaries(domain, settings.boundaries)
        refuse_sealed_pieces(domain, self.patches)
        self.closed = is_closed(self.patches)
        self.scope = Scope(mesh, settings.constants, data=domain.data)
        self.mu, self.density = self.scope.parameters["mu"], self.scope.constant(0.0)
        self.exact = self._exact_solution()
        if settings.manufactured and settings.exact:
            *listed, rest = self.patches
            self.patches = (*listed, replace(rest, kind="velocity", value=settings.exact.velocity))
        self.V = fem.functionspace(mesh, ("Lagrange", settings.degree, (domain.dim,)))
        self.Q = fem.functionspace(mesh, ("Lagrange", settings.degree - 1))
        self.u, self.p = fem.Function(self.V, name="velocity"), fem.Function(self.Q, name="pressure")
        self.sizes = (domain.dim * self.V.dofmap.index_map.size_local, self.Q.dofmap.index_map.size_local)
        self.unknowns = domain.comm.allreduce(sum(self.sizes))

        self._boundary = BoundaryValues(
            domain, self.V, self.patches, self.scope, context, leaky=settings.leaky
        )
        self.constraints = self._boundary.constraints
        if self.constraints.free < self.Q.dofmap.index_map.size_global - self.closed:
            raise CaseError("The mesh is too coarse: it has more pressures than free velocities. Refine it.")
        # Elsewhere the Laplacian states the same problem, and it does not couple the components.
        self.symmetric_gradient = self._boundary.curved or any(p.kind == "traction" for p in self.patches)

        self._bent = 2 * (mesh.geometry.cmaps[0].degree - 1)
        self.dx = self.measure(2 * settings.degree - 2)
        self._weights = self.assemble_vector(ufl.TestFunction(self.Q) * self.dx)[: self.sizes[1]]
        self._volume = domain.comm.allreduce(self._weights.sum())
        cell_size = (self._volume / mesh.topology.index_map(domain.dim).size_global) ** (1 / domain.dim)
        self.scale = self.scope.constant(settings.viscosity / cell_size)

        self.loads = Loads(domain, self.V, settings, self.patches, self._force(), self.scope, context)
        self.background = Background(
            self.V, self.Q, *self._couplings, float(self.scale), self.loads, self.constraints
        )
        self._spill = self._weights / self._volume
        v, q = ufl.TestFunction(self.V), ufl.TestFunction(self.Q)
        momentum = self.viscous(self.u, v) - self.p * ufl.div(v) * self.dx
        if inertia:
            momentum += self.convection(self.u, self.u, v)
        self._momentum = compile_form(momentum, context)
        self._continuity = compile_form(
            self.divergence(self.u, q) + self._slip_term(self.u, self.scale * q), context
        )
        self._on_slip = compile_form(self._slip_term(v, self.p), context) if self._boundary.curved else None

    def measure(self, degree: int) -> ufl.Measure:
        """``dx`` for an integrand of this degree on straight cells."""
        return ufl.dx(domain=self.mesh, degree=degree + self._bent)

    def strain(self, u: Expr) -> Expr:
        """The viscous stress over the viscosity, as the forms have it."""
        return 2 * ufl.sym(ufl.grad(u)) if self.symmetric_gradient else ufl.grad(u)

    def viscous(self, u: Expr, v: Expr) -> ufl.Form:
        return self.mu * ufl.inner(self.strain(u), ufl.grad(v)) * self.dx

    def divergence(self, u: Expr, q: Expr) -> ufl.Form:
        return -self.scale * q * ufl.div(u) * self.dx

    def convection(self, wind: Expr, u: Expr, v: Expr) -> ufl.Form:
        along = ufl.dot(ufl.grad(u), wind)
        return self.density * ufl.inner(along, v) * self.measure(3 * self.settings.degree - 1)

    def _slip_term(self, u: Expr, q: Expr) -> ufl.Form:
        """Nodal normals differ from the facets'. Without this a uniform pressure would stir the fluid."""
        if not self._boundary.curved:
            return ufl.Form([])
        (ds,) = facet_measures(
            self.mesh, [facets_of(self.patches, "slip")], degree=2 * self.settings.degree + 2
        )
        return q * ufl.dot(u, ufl.FacetNormal(self.mesh)) * ds

    @cached_property
    def components(self) -> fem.FunctionSpace:
        """The space of one velocity component, numbered as the nodes of ``V``."""
        return fem.functionspace(self.mesh, ("Lagrange", self.settings.degree))

    @cached_property
    def laplacian_form(self) -> fem.Form:
        """The viscosity times the Laplacian of one component."""
        u, v = ufl.TrialFunction(self.components), ufl.TestFunction(self.components)
        return compile_form(self.mu * ufl.inner(ufl.grad(u), ufl.grad(v)) * self.dx, self.context)

    @cached_property
    def laplacian(self) -> PETSc.Mat:
        return self.assemble(self.laplacian_form)

    @cached_property
    def mass_form(self) -> fem.Form:
        """The natural inner product of the scaled pressures."""
        p, q = ufl.TrialFunction(self.Q), ufl.TestFunction(self.Q)
        return compile_form(self.scale**2 / self.mu * p * q * self.dx, self.context)

    @cached_property
    def mass(self) -> PETSc.Mat:
        return self.assemble(self.mass_form)

    @cached_property
    def divergence_form(self) -> fem.Form:
        return compile_form(
            self.divergence(ufl.TrialFunction(self.V), ufl.TestFunction(self.Q)), self.context
        )

    def viscous_matrix(self) -> PETSc.Mat:
        if self.symmetric_gradient:
            matrix = self.assemble(self.viscous(ufl.TrialFunction(self.V), ufl.TestFunction(self.V)))
        else:
            matrix = for_each_component(self.laplacian, self.domain.dim)
        return self.constraints.square(matrix)

    def saddle_point(self, A: PETSc.Mat) -> PETSc.Mat:
        """The nested matrix of the whole system, given its constrained leading block."""
        B, D = self._couplings
        return PETSc.Mat().createNest([[A, B.transpose(PETSc.Mat())], [B, D]], comm=self.mesh.comm)

    @cached_property
    def _couplings(self) -> tuple[PETSc.Mat, PETSc.Mat | None]:
        u, q = ufl.TrialFunction(self.V), ufl.TestFunction(self.Q)
        B = self.assemble(self.divergence(u, q) + self._slip_term(u, self.scale * q))
        B = self.constraints.columns(B)
        return B, tie_to_neighbours(B, self.mass)

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Take ``x`` as the state, and put the residual of the constrained equations into ``out``."""
        self.set_state(x)
        velocities, pressures = self.sizes
        momentum = self.assemble_vector(self._momentum)
        if self._on_slip is not None:
            momentum += self.assemble_vector(self._on_slip)
        continuity = self.assemble_vector(self._continuity)[:pressures]
        if (D := self._couplings[1]) is not None:
            p, tied = D.createVecs()
            p.array[:] = x.array_r[velocities:]
            D.mult(p, tied)
            continuity += tied.array
        self.make_solvable(continuity)
        momentum = self.constraints.project(momentum[:velocities]) - self.background.load
        out.array[:] = np.concatenate([momentum, continuity])

    def make_solvable(self, continuity: Array) -> None:
        """In a closed domain these residuals sum to zero but for rounding, which its system cannot bear."""
        if self.closed:
            continuity -= self.mesh.comm.allreduce(continuity.sum()) * self._spill

    def spill_as(self, shares: Array) -> None:
        """Take that rounding from the pressures' nodes in this proportion, and not by their volume."""
        if total := self.mesh.comm.allreduce(shares.sum()):
            self._spill = shares / total

    def absorb_pressure(self, x: PETSc.Vec) -> None:
        """Move the pressure of ``x`` into the background, and take the rest as the state."""
        self.background.absorb(float(self.scale) * x.array_r[self.sizes[0] :])
        x.array[self.sizes[0] :] = 0.0
        self.set_state(x)

    def add_background(self) -> None:
        """Complete ``p`` but for the pressure of rest."""
        self.p.x.array[: self.sizes[1]] += self._levelled(self.background.pressure)
        self.p.x.scatter_forward()

    def reactions(self) -> Array:
        """The residual of the momentum equation's volume terms: the boundary's force on each owned node.

        It comes after ``add_background``.
        """
        return self.assemble_vector(self._momentum)[: self.sizes[0]] - self.loads.body

    def set_state(self, x: PETSc.Vec) -> None:
        """Put the unknowns into ``u`` and ``p``. In a closed domain the pressure gets a mean of zero."""
        velocities, pressures = self.sizes
        change, p = np.split(x.array_r, [velocities])
        self.u.x.array[:velocities] = self._boundary.velocity.x.array[:velocities] + self.constraints.project(
            change
        )
        self.p.x.array[:pressures] = float(self.scale) * self._levelled(p)
        self.u.x.scatter_forward()
        self.p.x.scatter_forward()

    def assemble(
        self, form: ufl.Form | fem.Form, *, bcs: Sequence[fem.DirichletBC] = (), out: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        return matrix_of(form, self.context, bcs=bcs, out=out)

    def assemble_vector(self, form: ufl.Form | fem.Form) -> Array:
        """The owned entries, followed by ghosts that hold nothing of use."""
        return vector_of(form, self.context).array

    def _exact_solution(self) -> tuple[Expr, Expr] | None:
        if (exact := self.settings.exact) is None:
            return None
        return (
            self.scope(exact.velocity, "exact.velocity", shape=(self.domain.dim,)),
            self.scope(exact.pressure, "exact.pressure"),
        )

    def _force(self) -> Expr | None:
        """The body force on the whole domain."""
        settings, shape = self.settings, (self.domain.dim,)
        if settings.manufactured and self.exact:
            u, p = self.exact
            inertia = ufl.grad(u) * u if self.inertia else ufl.zero(shape)
            return ufl.grad(p) - self.mu * ufl.div(ufl.grad(u)) + inertia
        return self.scope(settings.force, "force", shape=shape) if settings.force else None

    def _levelled(self, p: Array) -> Array:
        """In a closed domain, the pressure less its mean."""
        return p - self.mesh.comm.allreduce(p @ self._weights) / self._volume if self.closed else p

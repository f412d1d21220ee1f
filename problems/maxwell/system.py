"""The forms and the linear system.

The first equation is divided by the weight w, so the unknowns are b and r / w, and the natural norms are
(curl b, curl b) / (w Rem) + (b, b) and (grad r, grad r) / w^2, in any units.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import curl, dot, dx, grad, inner

from meshes.domain import Domain
from problems.maxwell.data import Piece, boundary_values, by_region
from problems.maxwell.potentials import Potentials, find_potentials
from problems.maxwell.settings import CaseSettings
from problems.toolkit.case.context import Context
from problems.toolkit.fem.assembly import matrix_of, vector_of
from problems.toolkit.fem.integrals import cell_measures, facet_measures
from problems.toolkit.fem.symbolic import Scope


@dataclass(frozen=True, kw_only=True)
class Forms:
    """The blocks of [[A, B^T], [B, 0]], and the inner products Y and W of the field and the multiplier."""

    A: ufl.Form
    B: ufl.Form
    Y: ufl.Form
    W: ufl.Form


@dataclass(frozen=True, kw_only=True)
class System:
    """The system for what must be added to the boundary values that ``field`` and ``multiplier`` hold."""

    forms: Forms
    matrix: PETSc.Mat
    rhs: PETSc.Vec
    field: fem.Function
    multiplier: fem.Function
    bc: fem.DirichletBC
    potentials: Potentials
    diffusivity: fem.Function
    weight: float

    def add(self, solution: PETSc.Vec) -> None:
        """Add a solution of the system to the two functions."""
        field, multiplier = (solution.getSubVector(part) for part in self.matrix.getNestISs()[0])
        self.field.x.petsc_vec.axpy(1.0, field)
        self.multiplier.x.petsc_vec.axpy(self.weight, self.potentials.extension @ multiplier)
        for part, vector in zip(self.matrix.getNestISs()[0], (field, multiplier), strict=True):
            solution.restoreSubVector(part, vector)
        self.field.x.scatter_forward()
        self.multiplier.x.scatter_forward()


def maxwell_forms(V: fem.FunctionSpace, Q: fem.FunctionSpace, nu: ufl.core.expr.Expr) -> Forms:
    """The forms on a Nedelec and a Lagrange space, with the factor ``nu`` on the curls."""
    b, c, r, s = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
    A = nu * inner(curl(b), curl(c)) * dx
    return Forms(A=A, B=dot(b, grad(s)) * dx, Y=A + dot(b, c) * dx, W=dot(grad(r), grad(s)) * dx)


def assemble_system(
    domain: Domain, settings: CaseSettings, scope: Scope, patches: list[Piece], context: Context
) -> System:
    """Discretise the case, whose boundary holds ``patches``. Collective."""
    mesh = domain.mesh
    V = fem.functionspace(mesh, ("N1curl", settings.degree))
    Q = fem.functionspace(mesh, ("Lagrange", settings.degree))
    diffusivity = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    for piece in by_region(domain, settings, "Rem"):
        diffusivity.x.array[diffusivity.function_space.dofmap.list[piece.entities, 0]] = 1 / piece.value
    least = domain.comm.allreduce(diffusivity.x.array.min(initial=np.inf), op=MPI.MIN)
    weight = settings.weight or least / float(np.sum(np.diff(domain.bounds, axis=0) ** 2))
    per_weight = scope.constant(1 / weight)
    forms = maxwell_forms(V, Q, per_weight * diffusivity)

    known = settings.exact.multiplier if settings.exact else 0.0
    field = boundary_values(V, scope, patches)
    multiplier = boundary_values(Q, scope, [Piece("exact.multiplier", known, domain.exterior_facets)])
    bc = fem.dirichletbc(field, fem.locate_dofs_topological(V, domain.dim - 1, domain.exterior_facets))
    potentials = find_potentials(domain, Q)

    c, s = ufl.TestFunction(V), ufl.TestFunction(Q)
    first = -per_weight * dot(grad(multiplier), c) * dx - ufl.action(forms.A, field)
    second = -ufl.action(forms.B, field)
    degree = 2 * settings.degree + 2
    for piece, part in _measured(domain, by_region(domain, settings, "source"), degree):
        f = scope(piece.value, piece.key, shape=(domain.dim,), cells=piece.entities)
        first += per_weight * dot(f, c) * part
    for piece, part in _measured(domain, by_region(domain, settings, "divergence"), degree):
        second -= scope(piece.value, piece.key, shape=(), cells=piece.entities) * s * part
    if potentials.cavities:  # the boundary's field also gives the net flux through a cavity's wall
        parts = facet_measures(mesh, [patch.entities for patch in patches], degree=degree)
        for patch, part in zip(patches, parts, strict=True):
            given = scope(patch.value, patch.key, facets=patch.entities)
            second += dot(given, ufl.FacetNormal(mesh)) * s * part

    A, Bt = (matrix_of(form, context, bcs=[bc]) for form in (forms.A, ufl.adjoint(forms.B)))
    Bt = Bt.matMult(potentials.extension).duplicate(copy=True)
    matrix = PETSc.Mat().createNest(
        [[A, Bt], [Bt.transpose(PETSc.Mat()), potentials.unused_identity()]], comm=domain.comm
    )
    loads = [vector_of(form, context) for form in (first, second)]
    bc.set(loads[0].array, alpha=0.0)
    restricted = potentials.extension.createVecRight()
    potentials.extension.multTranspose(loads[1].petsc_vec, restricted)
    values = np.concatenate([loads[0].petsc_vec.array_r, restricted.array_r])
    return System(
        forms=forms,
        matrix=matrix,
        rhs=PETSc.Vec().createWithArray(values, comm=domain.comm),
        field=field,
        multiplier=multiplier,
        bc=bc,
        potentials=potentials,
        diffusivity=diffusivity,
        weight=weight,
    )


def _measured(domain: Domain, pieces: list[Piece], degree: int) -> list[tuple[Piece, ufl.Measure]]:
    measures = cell_measures(domain.mesh, [piece.entities for piece in pieces], degree=degree)
    return list(zip(pieces, measures, strict=True))

"""Multigrid for curl-curl plus mass on edge elements (Hiptmair and Xu 2007)."""

from collections.abc import Sequence

from dolfinx import fem
from dolfinx.fem.petsc import discrete_gradient
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.options import Options
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.multilevel.auxiliary_space import (
    AuxiliarySpace,
    Correction,
    constrain,
    galerkin_product,
    prolongation,
)
from solvers.multilevel.multigrid import algebraic_multigrid, lagrange_multigrid

# The count grows with the number of levels under V-cycles. The coarse levels are small enough to revisit.
W_CYCLE: Options = {"pc_mg_cycle_type": "w"}


def curl_multigrid(
    matrix: PETSc.Mat,
    space: fem.FunctionSpace,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    gradients: Correction | None = None,
    prefix: str = "curl_",
) -> PETSc.PC:
    """One symmetric cycle for a matrix of (a curl u, curl v) + (b u, v), a, b > 0, on a Nedelec space.

    Gauss-Seidel leaves two kinds of error: gradients, and smooth fields. Each is corrected by algebraic
    multigrid in a Lagrange space, under the prefixes ``<prefix>gradient_`` and ``<prefix>vector_``.
    ``bcs`` are the conditions that the matrix was assembled with. A caller that already has multigrid
    for the potentials passes it as ``gradients``.
    """
    if space.ufl_element().sobolev_space.name != "HCurl":
        raise SetupError("curl_multigrid needs a Nedelec space. Use lagrange_multigrid for a Lagrange space.")
    vectors = fem.functionspace(space.mesh, ("Lagrange", 1, (space.mesh.geometry.dim,)))
    transfer = prolongation(vectors, space, bcs=bcs)
    inverse = algebraic_multigrid(
        galerkin_product(matrix, transfer), prefix=f"{prefix}vector_", options=W_CYCLE
    )
    gradients = gradients or _gradient_correction(matrix, space, bcs, f"{prefix}gradient_")
    return AuxiliarySpace(matrix, [Correction(transfer, inverse), gradients], additive=True).as_pc(matrix)


def _gradient_correction(
    matrix: PETSc.Mat, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC], prefix: str
) -> Correction:
    """The correction from the potentials whose gradients meet the conditions."""
    potentials = fem.functionspace(space.mesh, ("Lagrange", space.ufl_element().embedded_superdegree))
    gradient = constrain(discrete_gradient(potentials, space))
    # A potential is held wherever its gradient reaches a constrained dof.
    held, rows = gradient.createVecs()
    for bc in bcs:
        dofs, owned = bc.dof_indices()
        rows.array[dofs[:owned]] = 1.0
    from_scipy(space.mesh.comm, abs(to_scipy(gradient)), held.getLocalSize()).multTranspose(rows, held)
    fixed = fem.dirichletbc(0.0, held.array.nonzero()[0].astype("int32"), potentials)
    held.array[:] = held.array == 0.0
    gradient.diagonalScale(R=held)
    gradient = constrain(gradient)
    laplacian = galerkin_product(matrix, gradient)
    singular = held.min()[1] > 0.0
    inverse = lagrange_multigrid(
        laplacian, potentials, bcs=[fixed], singular=singular, prefix=prefix, options=W_CYCLE
    )
    return Correction(gradient, inverse)

"""LU factors for a matrix that is solved with many times."""

from petsc4py import PETSc

from solvers.core.options import create_pc
from solvers.drivers.direct import best_ordering, factorise

# PETSc's own LU solves several times faster than MUMPS, but factorises large matrices much more slowly.
_NATIVE_LIMIT = {1: 30_000, 2: 30_000, 3: 3_000}


def factorise_for_reuse(matrix: PETSc.Mat, dim: int, *, prefix: str) -> PETSc.PC:
    """The factors of a finite element matrix on a mesh of dimension ``dim``. Collective."""
    if matrix.comm.size == 1 and matrix.getSize()[0] <= _NATIVE_LIMIT[dim]:
        pc = create_pc(matrix, prefix, {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"})
        if not pc.getFailedReason():  # it does not pivot
            return pc
    return factorise(matrix, ordering=best_ordering(dim), prefix=prefix)

"""Sparse factorisation: by MUMPS, or by PETSc itself where that is faster."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.core.errors import ConvergenceError
from solvers.core.options import Options, create_pc
from solvers.matrices.sparse import diagonal_matrix

type Ordering = Literal["amd", "amf", "scotch", "pord", "metis", "qamd"]
type Symmetry = Literal["general", "symmetric", "definite"]

_ORDERINGS = {"amd": 0, "amf": 2, "scotch": 3, "pord": 4, "metis": 5, "qamd": 6}
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)  # MUMPS's codes
_REGULARISATION = 1e-9
# PETSc's own LU solves several times faster than MUMPS, but factorises large matrices much more slowly.
_NATIVE_LIMIT = {1: 30_000, 2: 30_000, 3: 3_000}


def best_ordering(dim: int) -> Ordering:
    """The fastest of MUMPS's orderings for a mesh of this dimension, analysis included."""
    return "amf" if dim < 3 else "metis"


def factorise(
    matrix: PETSc.Mat,
    *,
    symmetry: Symmetry = "general",
    ordering: Ordering = "metis",
    prefix: str = "direct_",
    options: Options | None = None,
) -> PETSc.PC:
    """The LU or LDL^T factors of ``matrix`` as a PC."""
    if matrix.getType() == PETSc.Mat.Type.NEST:
        matrix = matrix.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    if symmetry != "general":
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SPD, symmetry == "definite")
    # MUMPS's plain LDL^T spends its time in OpenBLAS's slow GEMMT. Its block low-rank code does not, and with
    # no compression is exact, and twice as fast on the large fronts of a 3D mesh.
    blocked = symmetry != "general" and ordering == "metis"
    # Pivoting can outgrow the workspace that the analysis predicts: ICNTL(14) is the margin, in percent.
    for margin in (30, 150, 600):
        defaults: Options = {
            "pc_type": "lu" if symmetry == "general" else "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": _ORDERINGS[ordering],
            "mat_mumps_icntl_14": margin,
            **({"mat_mumps_icntl_35": 3, "mat_mumps_cntl_7": 0.0} if blocked else {}),
            **(options or {}),
        }
        pc = create_pc(matrix, prefix, defaults)
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return pc
        status = _status(pc)
        if status >= 0:
            return pc
        pc.destroy()
        if status not in _WORKSPACE_TOO_SMALL:
            break
    if status in (-6, -10):
        raise ConvergenceError("The matrix is singular. Check that the case has a unique solution.")
    if status in _WORKSPACE_TOO_SMALL:
        raise ConvergenceError(
            f"MUMPS ran out of workspace (error {status}). Raise its margin in percent with "
            f"--petsc '-{prefix}mat_mumps_icntl_14 2000', or choose an iterative --solver."
        )
    raise ConvergenceError(
        f"The factorisation failed (MUMPS error {status}), most likely for lack of memory. "
        "Choose an iterative --solver or a coarser mesh."
    )


def _status(pc: PETSc.PC) -> int:
    """MUMPS's error code, which is the same on every rank.

    Four of its workspace errors show only in a solve. So one is tried, if delayed pivots or iterative
    refinement may need more room than the analysis has set aside.
    """
    factors = pc.getFactorMatrix()
    if factors.getMumpsInfog(1) >= 0 and (factors.getMumpsInfog(13) or factors.getMumpsIcntl(10)):
        x, b = pc.getOperators()[0].createVecs()
        b.set(1.0)
        try:
            pc.apply(b, x)
        except PETSc.Error:
            if factors.getMumpsInfog(1) >= 0:
                raise
    return factors.getMumpsInfog(1)


def factorise_for_reuse(matrix: PETSc.Mat, dim: int, *, prefix: str) -> PETSc.PC:
    """Factors for many solves, of a finite element matrix on a mesh of dimension ``dim``. Collective."""
    if matrix.comm.size == 1 and matrix.getSize()[0] <= _NATIVE_LIMIT[dim]:
        pc = create_pc(matrix, prefix, {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"})
        if not pc.getFailedReason():  # it does not pivot
            return pc
    return factorise(matrix, ordering=best_ordering(dim), prefix=prefix)


def factorise_saddle_point(
    matrix: PETSc.Mat,
    schur: NDArray[np.float64],
    *,
    ordering: Ordering = "metis",
    prefix: str = "direct_",
    symmetry: Symmetry = "symmetric",
) -> PETSc.PC:
    """The factors of a saddle point matrix, good enough for a few steps of GMRES to finish.

    ``schur`` is zero on the primal rows, and about the Schur complement's diagonal on the constraints.
    Subtracting a tiny multiple of it makes the matrix quasi-definite, so that it needs no pivoting
    (Vanderbei 1995). Pivoting on the zero block would spoil the ordering.
    """
    whole = matrix.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    shift = diagonal_matrix(whole.comm.tompi4py(), schur)
    whole.axpy(-_REGULARISATION, shift, PETSc.Mat.Structure.DIFFERENT)
    unpivoted: Options = {"mat_mumps_cntl_1": 0.0, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_12": 1}
    return factorise(whole, symmetry=symmetry, ordering=ordering, prefix=prefix, options=unpivoted)

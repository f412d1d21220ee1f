"""GMRES that stops on an estimate of the error, for preconditioners close to an inverse."""

from collections.abc import Callable

from petsc4py import PETSc

from solvers.core.options import create_pc
from solvers.core.report import Control, SolverReport
from solvers.drivers.krylov import create_ksp, solve_linear

_Reason = PETSc.KSP.ConvergedReason
_ROUNDING = 1e-14


class _Preconditioned:
    """W P^-1 A W^-1, as the Python context of a matrix."""

    def __init__(self, matrix: PETSc.Mat, preconditioner: PETSc.PC, weights: PETSc.Vec) -> None:
        self._matrix, self._preconditioner, self._weights = matrix, preconditioner, weights
        self._work = weights.duplicate()

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.pointwiseDivide(x, self._weights)
        self._matrix.mult(y, self._work)
        self._preconditioner.apply(self._work, y)
        y.pointwiseMult(y, self._weights)

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("weighted, and preconditioned from the left by:\n")
            self._preconditioner.view(viewer)


def solve_to_error(
    matrix: PETSc.Mat,
    preconditioner: PETSc.PC,
    b: PETSc.Vec,
    x: PETSc.Vec,
    *,
    weights: PETSc.Vec,
    size: Callable[[PETSc.Vec], float] = PETSc.Vec.norm,
    name: str,
    control: Control | None = None,
    prefix: str = "",
) -> SolverReport:
    """Solve A x = b until |W P^-1 (b - A x)| is below ``control.rtol`` times |W P^-1 b| and ``size(W x)``.

    With P near A, the left side estimates the error in the norm that the positive ``weights`` W define.
    A ``size`` that measures a small part of the solution makes that part as accurate as the rest, as far as
    rounding allows. The report's residual is relative to |W P^-1 b|.
    """
    control = control or Control()
    context = _Preconditioned(matrix, preconditioner, weights)
    operator = PETSc.Mat().createPython(matrix.getSizes(), context, comm=matrix.comm)
    operator.setUp()
    rhs, iterate = b.duplicate(), b.duplicate()
    preconditioner.apply(b, rhs)
    rhs.pointwiseMult(rhs, weights)
    initial = rhs.norm()
    tolerance = control.rtol * initial

    def test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        nonlocal tolerance
        if iteration and residual <= tolerance:
            wanted = control.rtol * size(ksp.buildSolution(iterate))
            tolerance = min(tolerance, max(wanted, _ROUNDING * initial))
        if not residual <= ksp.divtol * initial:
            return _Reason.DIVERGED_DTOL
        return _Reason.CONVERGED_RTOL if residual <= max(tolerance, ksp.atol) else _Reason.ITERATING

    identity = create_pc(operator, f"{prefix}outer_", {"pc_type": "none"})
    ksp = create_ksp(operator, "gmres", identity, prefix=prefix, options={"ksp_pc_side": "left"})
    ksp.setConvergenceTest(test)
    try:
        report = solve_linear(ksp, rhs, x, name=name, control=control)
    finally:
        for petsc_object in (ksp, identity, operator, rhs, iterate):
            petsc_object.destroy()
    x.pointwiseDivide(x, weights)
    return report

"""GMRES in a weighted norm, for systems whose rows have different units: of the residual, or of the error."""

from collections.abc import Callable, Mapping

from petsc4py import PETSc

from solvers.core.options import create_pc
from solvers.core.preconditioner import Preconditioner
from solvers.core.report import Control, SolverReport
from solvers.drivers.krylov import create_ksp, solve_linear

_Reason = PETSc.KSP.ConvergedReason
_ROUNDING = 1e-14


class WeightedGMRES:
    """Solves W A x = W b with the right preconditioner P^-1 W^-1. The weights may change between solves."""

    def __init__(self, matrix: PETSc.Mat, preconditioner: PETSc.PC, *, prefix: str = "") -> None:
        self._weights = weights = PETSc.Vec().createMPI(matrix.getSizes()[0], comm=matrix.comm)
        weighted = _Weighted(matrix, weights).as_mat()
        self._ksp = create_ksp(weighted, "gmres", _Unweighted(preconditioner, weights), prefix=prefix)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, weights: PETSc.Vec, control: Control) -> SolverReport:
        weights.copy(self._weights)
        return solve_linear(self._ksp, b * weights, x, name="gmres", control=control)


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
    operator = _Weighted(matrix, weights, preconditioner).as_mat()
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


class _Weighted:
    """W A, or with a preconditioner on the ``left``, W P^-1 A W^-1."""

    def __init__(self, matrix: PETSc.Mat, weights: PETSc.Vec, left: PETSc.PC | None = None) -> None:
        self._matrix, self._weights, self._left = matrix, weights, left
        self._work = left and weights.duplicate()

    def as_mat(self) -> PETSc.Mat:
        return PETSc.Mat().createPython(self._matrix.getSizes(), self, comm=self._matrix.comm).setUp()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._left:
            y.pointwiseDivide(x, self._weights)
            self._matrix.mult(y, self._work)
            self._left.apply(self._work, y)
        else:
            self._matrix.mult(x, y)
        y.pointwiseMult(y, self._weights)

    def view(self, _: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if self._left and viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("weighted, and preconditioned from the left by:\n")
            self._left.view(viewer)


class _Unweighted(Preconditioner):
    def __init__(self, preconditioner: PETSc.PC, weights: PETSc.Vec) -> None:
        self._preconditioner, self._weights, self._work = preconditioner, weights, weights.duplicate()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._work.pointwiseDivide(x, self._weights)
        self._preconditioner.apply(self._work, y)

    def describe(self) -> str:
        return "for the weighted system"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"preconditioner": self._preconditioner}

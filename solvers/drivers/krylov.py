"""The Krylov driver: one stopping rule, one report and one error for every linear solve."""

import math
from collections.abc import Callable

from petsc4py import PETSc

from solvers.core.errors import ConvergenceError
from solvers.core.options import Options, default_options
from solvers.core.preconditioner import Preconditioner
from solvers.core.report import Control, SolverReport

type Norm = Callable[[PETSc.Vec], float]

_FROM_THE_RIGHT = ("gmres", "gcr", "cgs", "tfqmr")  # as parts of a name, so with their variants
_STATIONARY = ("richardson", "chebyshev")
_REASONS = {
    value: name.removeprefix("DIVERGED_").lower().replace("_", " ")
    for name, value in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED_")
}


def create_ksp(
    matrix: PETSc.Mat,
    method: str,
    preconditioner: PETSc.PC | Preconditioner,
    *,
    prefix: str = "",
    options: Options | None = None,
) -> PETSc.KSP:
    """A Krylov solver that the user's PETSc options under ``prefix`` can adjust.

    GMRES is preconditioned from the right, so that it measures the true residual, and restarts after
    200 steps: PETSc's 30 can triple a count. If the user names another method, that is
    preconditioned from a side that it supports.
    """
    ksp = PETSc.KSP().create(matrix.comm)
    if isinstance(preconditioner, Preconditioner):
        preconditioner = preconditioner.as_pc(matrix)
    own_prefix = preconditioner.getOptionsPrefix()
    ksp.setOptionsPrefix(prefix or None)
    # The PC goes in last: reading options again would reset the one that is already set up.
    ksp.setOperators(matrix)
    with default_options(prefix, {**method_defaults(prefix, method), **(options or {})}):
        ksp.setFromOptions()
    ksp.setPC(preconditioner)
    preconditioner.setOptionsPrefix(own_prefix)
    if preconditioner.getOperators()[0] != matrix:
        ksp.setOperators(matrix, preconditioner.getOperators()[1])
    return ksp


def method_defaults(prefix: str, method: str, *, restart: int = 200) -> Options:
    """The options for ``method``, or for the one that the user has put in its place."""
    chosen = PETSc.Options(prefix or None).getString("ksp_type", method)
    defaults: dict[str, str | int] = {"ksp_type": method}
    if any(family in chosen for family in _FROM_THE_RIGHT):
        defaults |= {"ksp_pc_side": "right", "ksp_gmres_restart": restart}
    elif chosen in _STATIONARY and "gmres" in method:
        defaults["ksp_norm_type"] = "unpreconditioned"
    return defaults


def solve_linear(
    ksp: PETSc.KSP,
    b: PETSc.Vec,
    x: PETSc.Vec,
    *,
    name: str,
    control: Control | None = None,
    norm: Norm | None = None,
) -> SolverReport:
    """Solve, recompute the residual, and raise ``ConvergenceError`` unless the solve succeeded.

    The iteration stops when the residual has fallen to ``control.rtol`` times the right-hand side in
    the method's own norm: Euclidean for GMRES, the preconditioner's for MINRES and CG. The report gives
    ``norm(b - A x) / norm(b)``, Euclidean by default. If that exceeds the square root of the tolerance,
    the method's own norm has misled it, and the solve counts as failed.
    """
    control = control or Control()
    norm = norm or PETSc.Vec.norm
    history: list[float] = []

    def record(_: PETSc.KSP, iteration: int, residual: float) -> None:
        del history[iteration:]  # a restart reports its first residual twice
        history.append(residual)
        if control.monitor:
            control.monitor(iteration, residual / (history[0] or 1.0))

    ksp.setTolerances(rtol=control.rtol, atol=0.0 if b.norm() else 1e-300, max_it=control.max_iterations)
    _recorder(ksp)[:] = [record]
    ksp.solve(b, x)
    if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH:
        # PETSc's MINRES gives up once the solution's norm passes 7e7, which is only a matter of units.
        scale = 1e4 * history[0]
        x.zeroEntries()
        ksp.solve(b / scale, x)
        x.scale(scale)

    residual = b.duplicate()
    ksp.getOperators()[0].mult(x, residual)
    residual.aypx(-1.0, b)
    relative = norm(residual) / (norm(b) or 1.0)
    residual.destroy()
    reason = ksp.getConvergedReason()
    report = SolverReport(
        name=name,
        converged=reason > 0 and relative <= math.sqrt(control.rtol),
        iterations=ksp.getIterationNumber(),
        residual=relative,
        history=tuple(value / (history[0] or 1.0) for value in history),
    )
    if not report.converged:
        raise ConvergenceError(explain_failure(report, control, _cause(reason)), report)
    return report


def _recorder(ksp: PETSc.KSP) -> list[Callable[[PETSc.KSP, int, float], None]]:
    """The slot for the current solve's monitor. PETSc cannot remove one monitor and keep the user's."""
    slot = ksp.getAttr("recorder")
    if slot is None:
        slot = []
        ksp.setAttr("recorder", slot)
        ksp.setMonitor(lambda *arguments: slot[0](*arguments))
    return slot


def _cause(reason: int) -> str | None:
    if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
        return None
    return _REASONS.get(reason, "the true residual is far above the method's own estimate")


def explain_failure(report: SolverReport, control: Control, cause: str | None) -> str:
    """The message of a failed solve. Without a ``cause``, it ran out of iterations."""
    state = f"relative residual {report.residual:.1e}, tolerance {control.rtol:.0e}"
    if cause is None:
        return (
            f"The solver '{report.name}' did not converge in {report.iterations} iterations ({state}). "
            "Raise --max-iterations, loosen --rtol or choose another --solver."
        )
    return (
        f"The solver '{report.name}' failed after {report.iterations} iterations: {cause} ({state}). "
        "Check that the case has a unique solution, or choose another --solver."
    )

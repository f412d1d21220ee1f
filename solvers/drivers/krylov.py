"""The Krylov driver: one stopping rule, one report and one error for every linear solve."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

from solvers.core.errors import ConvergenceError, SetupError
from solvers.core.options import Options, default_options, given_options
from solvers.core.preconditioner import Preconditioner
from solvers.core.report import Control, SolverReport

type Norm = Callable[[PETSc.Vec], float]

_FROM_THE_RIGHT = ("gmres", "gcr", "cgs", "tfqmr")  # as parts of a name, so with their variants
_STATIONARY = ("richardson", "chebyshev")
_Reason = PETSc.KSP.ConvergedReason
_BREAKDOWNS = {
    "DIVERGED_INDEFINITE_PC": "the preconditioner is not positive definite",
    "DIVERGED_INDEFINITE_MAT": "the matrix is not positive definite",
    "DIVERGED_NONSYMMETRIC": "the matrix or the preconditioner is not symmetric",
    "DIVERGED_DTOL": "the residual grew",
    "DIVERGED_NANORINF": "the residual is infinite or NaN",
    "DIVERGED_PC_FAILED": "the preconditioner failed",
}
# These options change what a method measures, or when it stops.
_STOPPING = ("ksp_type", "pc_type", "ksp_pc_side", "ksp_norm_type", "ksp_convergence_test", "ksp_atol")
_MISLED = "the true residual is far above the method's own estimate"
_REFINEMENTS = 2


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
    preconditioned from a side that it supports. The user's ``pc_type`` takes the place of ``preconditioner``.
    """
    defaults = {**method_defaults(prefix, method), "pc_type": "none", **(options or {})}
    given = given_options(prefix, _STOPPING)
    if given.get("pc_type", "none") != "none" and matrix.getType() == PETSc.Mat.Type.PYTHON:
        raise SetupError(
            f"'-{prefix}pc_type {given['pc_type']}' needs an assembled matrix, and this solver has none. "
            "Choose another --solver, or change one part of this one through the prefix that -ksp_view shows."
        )
    ksp = PETSc.KSP().create(matrix.comm)
    if isinstance(preconditioner, Preconditioner):
        preconditioner = preconditioner.as_pc(matrix)
    own_prefix = preconditioner.getOptionsPrefix()
    ksp.setOptionsPrefix(prefix or None)
    # The PC goes in last: reading options again would reset the one that is already set up.
    ksp.setOperators(matrix)
    with default_options(prefix, defaults):
        ksp.setFromOptions()
    ksp.setAttr(
        "changes",
        {key: value for key, value in given.items() if key == "pc_type" or value != defaults.get(key)},
    )
    if "pc_type" in given:
        return ksp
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

    The user's ``ksp_rtol``, ``ksp_atol`` and ``ksp_max_it`` steer the iteration, but cannot lower what a
    ``control`` demands. If the user's options change how the method stops, the true residual must come
    within 100 times the tolerance, by refinement if need be.
    """
    prefix, norm = ksp.getOptionsPrefix(), norm or PETSc.Vec.norm
    database = PETSc.Options(prefix or None)
    asked = control or Control()
    limits = replace(
        asked,
        rtol=database.getReal("ksp_rtol", asked.rtol),
        max_iterations=database.getInt("ksp_max_it", asked.max_iterations),
    )
    control = control or limits
    changes = ksp.getAttr("changes") or {}
    changes = changes | given_options(prefix, ["ksp_rtol"] if limits.rtol > control.rtol else [])
    allowed = math.sqrt(control.rtol)
    if changes:
        allowed = min(allowed, max(100 * control.rtol, 1e-10))

    history: list[float] = []
    done = 0

    def record(_: PETSc.KSP, iteration: int, residual: float) -> None:
        del history[done + iteration :]  # a restart reports its first residual twice
        history.append(residual)
        if limits.monitor:
            limits.monitor(done + iteration, residual / (history[0] or 1.0))

    atol = database.getReal("ksp_atol", 0.0) if b.norm() else 1e-300
    ksp.setTolerances(rtol=limits.rtol, atol=atol, max_it=limits.max_iterations)
    _recorder(ksp)[:] = [record]
    _solve(ksp, b, x, history)
    residual = b.duplicate()
    for refinements in itertools.count():
        done += ksp.getIterationNumber()
        ksp.getOperators()[0].mult(x, residual)
        residual.aypx(-1.0, b)
        relative = norm(residual) / (norm(b) or 1.0)
        can_go_on = ksp.getConvergedReason() > 0 and done < limits.max_iterations
        if not (changes and can_go_on and relative > allowed and refinements < _REFINEMENTS):
            break
        correction = x.duplicate()
        ksp.setTolerances(max_it=limits.max_iterations - done)
        _solve(ksp, residual, correction, history)
        x.axpy(1.0, correction)
    residual.destroy()

    stopped = ksp.getConvergedReason() > 0
    report = SolverReport(
        name=name,
        converged=stopped and relative <= allowed,
        iterations=done,
        residual=relative,
        history=tuple(value / (history[0] or 1.0) for value in history),
    )
    if not report.converged:
        reason = _MISLED if stopped else breakdown(ksp)
        if changes and reason:
            listed = " ".join(f"-{prefix or ''}{key} {value}" for key, value in changes.items())
            reason += f", with the PETSc options '{listed}'"
        raise ConvergenceError(explain_failure(report, control, reason), report, reason)
    return report


def _solve(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, history: list[float]) -> None:
    ksp.solve(b, x)
    if ksp.getConvergedReason() == _Reason.CONVERGED_STEP_LENGTH:
        # PETSc's MINRES gives up once the solution's norm passes 7e7, which is only a matter of units.
        scale = 1e4 * history[0]
        x.zeroEntries()
        ksp.solve(b / scale, x)
        x.scale(scale)


def _recorder(ksp: PETSc.KSP) -> list[Callable[[PETSc.KSP, int, float], None]]:
    """The slot for the current solve's monitor. PETSc cannot remove one monitor and keep the user's."""
    slot = ksp.getAttr("recorder")
    if slot is None:
        slot = []
        ksp.setAttr("recorder", slot)
        ksp.setMonitor(lambda *arguments: slot[0](*arguments))
    return slot


def breakdown(ksp: PETSc.KSP) -> str | None:
    """Why the last solve failed, in words and in PETSc's terms. None if it only ran out of iterations."""
    code = ksp.getConvergedReason()
    if code >= 0 or code == _Reason.DIVERGED_MAX_IT:
        return None
    name = _name_of(code, _Reason).replace("PCSETUP", "PC")
    words = _BREAKDOWNS.get(name, "the method broke down")
    if fault := ksp.getPC().getFailedReason():
        name += f", {_name_of(fault, PETSc.PC.FailedReason)}"
    return f"{words} (PETSc: {name})"


def _name_of(code: int, codes: type) -> str:
    return next((name for name, value in vars(codes).items() if name.isupper() and value == code), str(code))


def explain_failure(report: SolverReport, control: Control, cause: str | None) -> str:
    """The message of a failed solve. Without a ``cause``, it ran out of iterations."""
    state = f"relative residual {report.residual:.1e}, tolerance {control.rtol:.0e}"
    if cause is None:
        return (
            f"The solver '{report.name}' did not converge in {report.iterations} iterations ({state}). "
            "Raise --max-iterations, loosen --rtol or choose another --solver."
        )
    return (
        f"The solver '{report.name}' failed after {report.iterations} iterations ({state}): {cause}. "
        "Check that the case has a unique solution, or choose another --solver."
    )

"""Newton's method through PETSc's SNES, with continuation in one parameter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from petsc4py import PETSc

from solvers.core.errors import ConvergenceError, SetupError
from solvers.core.options import default_options, given_options
from solvers.core.preconditioner import Preconditioner
from solvers.core.report import Control, SolverReport
from solvers.drivers.krylov import breakdown, method_defaults

type Cause = Literal["diverged", "linear", "rounding", "steps"]

_REASON = PETSc.SNES.ConvergedReason
_BASIS_ENTRIES = 50_000_000  # a restart can stall FGMRES, so it waits as long as memory allows
_LOOSEST = 1e-3  # a linear solve to a looser tolerance can cost a Newton step
_ROUNDING = 1e-7  # a failure at so small a relative residual is not the fault of the start
_ON_THE_WAY = 1e-2  # the reduction of the residual that suffices before the last value of the parameter


class NonlinearSystem(Protocol):
    """Equations F(x; t) = 0 that are linear for t = 0, and wanted for t = 1."""

    jacobian: PETSc.Mat

    def set_parameter(self, t: float) -> None: ...

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Overwrite ``out`` with F(x)."""

    def linearise(self, x: PETSc.Vec) -> PETSc.PC:
        """Refill ``jacobian`` for ``x``, and return a preconditioner for it."""


@dataclass(frozen=True, kw_only=True)
class NewtonReport:
    """``solver`` counts all linear iterations, and has the nonlinear residuals as its history.

    ``linear_iterations`` has an entry for every Newton step, that is for every Jacobian, the first linear
    one and failed attempts included. ``linear_solves`` may be greater: the last Jacobian serves a second time
    if that will reach the tolerance. ``path`` holds the values of the parameter, after 0, that were solved.
    """

    solver: SolverReport
    linear_iterations: tuple[int, ...]
    linear_solves: int
    path: tuple[float, ...]


class NewtonError(ConvergenceError):
    """Newton's method gave up. It had solved the equations up to the parameter ``reached``.

    ``cause`` is "steps" if it ran out of them, "linear" if a linear solve failed, "rounding" if the
    residual is tiny and will not fall, and otherwise "diverged".
    """

    def __init__(self, cause: Cause, reached: float, report: SolverReport, reason: str | None = None) -> None:
        message = f"Newton's method failed ({reason or cause}) beyond the parameter {reached:.3g}."
        super().__init__(message, report, reason)
        self.cause, self.reached = cause, reached


def solve_nonlinear(
    system: NonlinearSystem,
    x: PETSc.Vec,
    *,
    name: str,
    control: Control | None = None,
    max_steps: int = 100,
    prefix: str = "",
) -> NewtonReport:
    """Solve for t = 1, starting from ``x``, or raise ``NewtonError``. Collective.

    The first step solves the linear equations of t = 0. From there it aims at t = 1, and whenever Newton's
    method fails, at a value nearer to the last one solved. It stops when the Euclidean norm of F is
    ``control.rtol`` times that of F(x; 0) at the start. ``control.max_iterations`` limits each linear
    solve, which is FGMRES to the tolerance of Eisenstat and Walker, or to the user's ``ksp_rtol``.
    """
    newton = _Newton(system, x, control or Control(), max_steps, prefix)
    solved, stride, path = 0.0, 1.0, list[float]()
    causes = [cause := newton.attempt(0.0)]
    kept = x.copy()
    while not cause and solved < 1:
        t = min(solved + stride, 1.0)
        causes.append(cause := newton.attempt(t))
        if cause:
            kept.copy(x)
            stride = (t - solved) / (2 if solved else 4)
            if (
                cause in ("diverged", "linear")
                and causes.count("linear") < 2
                and stride > max(0.02 * solved, 1e-9)
            ):
                cause = None
        else:
            x.copy(kept)
            solved, stride = t, 2 * (t - solved)
            path.append(t)
    report = SolverReport(
        name=name,
        converged=not cause,
        iterations=sum(newton.linear_iterations),
        residual=newton.history[-1],
        history=tuple(newton.history),
    )
    reason = breakdown(newton.snes.getKSP()) if cause == "linear" else None
    newton.snes.destroy()
    if cause:
        raise NewtonError(cause, solved, report, reason)
    return NewtonReport(
        solver=report,
        linear_iterations=tuple(newton.linear_iterations),
        linear_solves=newton.linear_solves,
        path=tuple(path),
    )


class _Newton:
    """One SNES, and the record of all attempts with it."""

    def __init__(
        self, system: NonlinearSystem, x: PETSc.Vec, control: Control, max_steps: int, prefix: str
    ) -> None:
        if refused := given_options(prefix, ("snes_atol", "snes_stol", "snes_convergence_test")):
            raise SetupError(
                f"Newton's method stops on the relative residual alone, so -{prefix}{next(iter(refused))} "
                f"does not apply. Use --rtol or -{prefix}snes_rtol."
            )
        control = replace(control, rtol=PETSc.Options(prefix or None).getReal("snes_rtol", control.rtol))
        self._given = given_options(prefix, ("ksp_rtol", "ksp_atol"))
        self._system, self._x, self._control, self._max_steps = system, x, control, max_steps
        self._inverse, self._fresh, self.linear_solves = _Latest(), False, 0
        self._reference, self._t, self._norms = 0.0, 0.0, list[float]()
        self.history: list[float] = []
        self.linear_iterations: list[int] = []

        self.snes = snes = PETSc.SNES().create(x.comm)
        snes.setOptionsPrefix(prefix or None)
        snes.setFunction(lambda _, state, out: system.residual(state, out), x.duplicate())
        snes.setJacobian(self._linearise, system.jacobian)
        snes.setConvergenceTest(self._judge)
        snes.getKSP().setPostSolve(self._count)
        self._inverse.attach(snes.getKSP().getPC())
        defaults = {
            "snes_linesearch_type": "bt",
            "snes_linesearch_max_it": 4,
            "snes_stol": 0.0,
            "snes_max_it": 2 * max_steps,
            "ksp_max_it": control.max_iterations,
            **method_defaults(prefix, "fgmres", restart=max(200, min(1000, _BASIS_ENTRIES // x.getSize()))),
        }
        with default_options(prefix, defaults):
            snes.setFromOptions()

    def attempt(self, t: float) -> Cause | None:
        """Iterate at this parameter. Returns the cause of failure, if any."""
        self._t, self._norms, self._fresh = t, [], False
        self._system.set_parameter(t)
        try:
            self.snes.solve(None, self._x)
        except PETSc.Error as error:  # PETSc wraps what a callback raises
            raise error.__cause__ or error from None
        reason = self.snes.getConvergedReason()
        if reason == _REASON.CONVERGED_FNORM_RELATIVE:
            return None
        if reason > 0:  # as with -snes_type ksponly
            raise SetupError(
                f"The SNES '{self.snes.getType()}' stopped without solving the equations. Use another type."
            )
        if reason == _REASON.DIVERGED_MAX_IT:
            return "steps"
        if reason == _REASON.DIVERGED_LINEAR_SOLVE and self.history[-1] > _ROUNDING**2:
            return "linear"
        return "rounding" if self.history[-1] < _ROUNDING else "diverged"

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        if not self._norms:  # this type of SNES does not test for convergence
            raise SetupError(f"The SNES '{snes.getType()}' cannot solve these equations. Use another type.")
        norm, target = self._norms[-1], self._control.rtol * self._reference
        self._fresh = not self._can_finish()
        if self._fresh:
            self._inverse.pc = None  # frees the old factors before the new ones are made
            self._inverse.pc = self._system.linearise(x)
            self.linear_iterations.append(0)
        self.linear_solves += 1
        if len(self._norms) == 1:
            forcing = 1e-4 if self._t == 0 else 1e-2 * norm / self._reference
        else:
            forcing = 0.1 * (norm / self._norms[-2]) ** 2
        snes.getKSP().setTolerances(
            rtol=None
            if "ksp_rtol" in self._given
            else min(forcing, _ON_THE_WAY if self._t < 1 else _LOOSEST),
            atol=None if "ksp_atol" in self._given else 0.5 * target,
        )

    def _can_finish(self) -> bool:
        """Whether one more solve with the last Jacobian, which contracts as its step did, will do."""
        norms = self._norms
        return self._fresh and 3 * norms[-1] ** 2 / norms[-2] < self._control.rtol * self._reference

    def _count(self, ksp: PETSc.KSP, *_: PETSc.Vec) -> None:
        self.linear_iterations[-1] += ksp.getIterationNumber()

    def _judge(self, snes: PETSc.SNES, step: int, sizes: tuple[float, float, float]) -> int:
        norm, norms = sizes[2], self._norms
        norms.append(norm)
        self._reference = self._reference or norm
        del self.history[self.linear_solves :]
        self.history.append(norm / (self._reference or 1.0))
        if self._control.monitor:
            self._control.monitor(self.linear_solves, self.history[-1])
        if norm <= self._control.rtol * self._reference or (self._t < 1 and norm <= _ON_THE_WAY * norms[0]):
            return _REASON.CONVERGED_FNORM_RELATIVE
        if len(self.linear_iterations) >= self._max_steps and not self._can_finish():
            return _REASON.DIVERGED_MAX_IT
        if not math.isfinite(norm) or (step >= 3 and norm > 0.6 * norms[-4]):
            return _REASON.DIVERGED_DTOL
        return _REASON.ITERATING


class _Latest(Preconditioner):
    """Stands in the SNES for the preconditioner of the last Jacobian."""

    pc: PETSc.PC

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pc.apply(x, y)

    def describe(self) -> str:
        return "rebuilt for each Jacobian"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"last": self.pc}

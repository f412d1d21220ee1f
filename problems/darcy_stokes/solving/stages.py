"""Iterating until the flow in every compartment is accurate on its own scale.

Those scales come from the solution, so the solve goes in stages, each correcting the one before.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.solving.accuracy import MARGIN, Assessment, Gauge
from problems.darcy_stokes.solving.recipes import Solver
from problems.darcy_stokes.system import System
from solvers.core.errors import ConvergenceError
from solvers.core.report import Control, SolverReport
from solvers.drivers.krylov import explain_failure

_STAGES = 16
_FIRST_STAGE = 1e-3  # enough to learn the scale of each compartment's flow
_LOOSE = (
    1e3  # MINRES runs as in the paper, to the tolerance in its own norm, and goes on if it is this far off
)


class Iteration:
    """The solution ``x``, its residual ``r``, and the way to them. Collective, as are the methods.

    ``residual`` is the greatest of the compartments' relative residuals, and ``weights`` make the rows of
    each count by what it is allowed. ``state`` is what the last ``look`` saw, unless nothing flowed.
    ``solved`` says whether the last correction reached its aim.
    """

    def __init__(self, system: System, solver: Solver, control: Control) -> None:
        self.system, self.solver, self._control, self._gauge = system, solver, control, Gauge(system)
        self.x, self.r, self.weights, self._correction = (system.rhs.duplicate() for _ in range(4))
        self.state: Assessment | None = None
        self.residual, self._reduction, self.solved = 1.0, 1.0, True
        self.begin()

    def begin(self) -> None:
        """Start a new record."""
        self._history, self._spent = [1.0], 0
        self._reason: str | None = None

    def allow_more(self) -> None:
        """Start a new linear solve, for which the limit on iterations counts anew."""
        self._spent, self._reason = self.iterations, None

    @property
    def iterations(self) -> int:
        return len(self._history) - 1

    @property
    def slack(self) -> float:
        """By what factor the residual of a finished solve may exceed the tolerance."""
        return _LOOSE if self.solver.name == "block_diagonal" else 1.0

    def converge(self, rtol: float) -> None:
        """Solve equations that are linear, from the present ``x``."""
        for stage in range(_STAGES):
            if self.look(rtol):
                return
            if stage and (
                self.iterations - self._spent >= self._control.max_iterations or math.isnan(self.residual)
            ):
                break
            self.x.axpy(1.0, self.correction())
        raise self.failure()

    def look(self, rtol: float) -> bool:
        """Compute the residual, and say whether each compartment is within the tolerance and balances."""
        system, slack = self.system, self.slack
        system.residual(self.x, self.r)
        if not math.isfinite(size := self.r.norm()) or not size:
            self.residual = math.nan if size else 0.0
            return not size
        if not self.x.norm():
            self.state, self.residual = None, 1.0
            self.weights.array[:], self._reduction = (
                system.diagonal**-0.5,
                rtol if slack > 1 else max(_FIRST_STAGE, rtol),
            )
            return False
        self.state = state = self._gauge.assess(self.x, self.r, rtol)
        loads = self._gauge.norms(system.rhs)
        self.residual = float(np.max(state.errors / np.maximum(np.maximum(state.flows, loads), 1e-300)))
        # A singular matrix can give a huge solution, beside which any residual looks small.
        reduced = system.nonlinear or np.linalg.norm(state.errors) <= max(0.1, rtol) * np.linalg.norm(loads)
        small = reduced and bool((state.errors <= slack * state.allowed).all())
        excess = np.max(state.imbalance / state.allowed_imbalance) / max(slack / MARGIN, 1.0)
        if small and excess <= 1:
            if state.drowned.any():
                raise ConvergenceError(self._drowned(state))
            return True
        allowed = np.maximum(state.allowed * (1 / excess if small else slack), 1e-12 * state.errors)
        allowed[allowed == 0] = allowed[allowed > 0].min(initial=1.0)
        self.weights.array[:] = system.diagonal**-0.5 / allowed[system.part]
        self._reduction = float(np.clip(0.9 / np.linalg.norm(state.errors / allowed), 1e-9, 0.5))
        return False

    def correction(self, forcing: float = 0.0) -> PETSc.Vec:
        """What reduces the linearised residual as far as the last ``look`` asks, but only by ``forcing``."""
        done, reached, monitor = self.iterations, self._history[-1], self._control.monitor
        if forcing:
            reached = min(self.residual, 1.0)
        control = replace(
            self._control,
            rtol=max(self._reduction, forcing),
            max_iterations=self._control.max_iterations - (done - self._spent),
            monitor=monitor and (lambda iteration, residual: monitor(done + iteration, reached * residual)),
        )
        try:
            outcome = self.solver(self.r, self._correction, self.weights, control)
        except ConvergenceError as error:
            if error.report is None:
                raise
            outcome, self._reason = error.report, error.reason or self._reason
        self._history += [reached * value for value in outcome.history[1:]]
        self.solved = outcome.converged
        return self._correction

    def respond(self, load: PETSc.Vec, weights: PETSc.Vec, rtol: float, most: int) -> PETSc.Vec:
        """The linearised flow under another load, as far as ``most`` iterations get. It is not on record."""
        response = load.duplicate()
        with suppress(ConvergenceError):
            self.solver(load, response, weights, Control(rtol=rtol, max_iterations=most))
        return response

    def report(self, converged: bool = True) -> SolverReport:
        return SolverReport(
            name=self.solver.name, converged=converged, iterations=self.iterations, residual=self.residual,
            history=tuple(self._history),
        )  # fmt: skip

    def failure(self) -> ConvergenceError:
        """Why and where the linear solves have not converged."""
        report, reason, state = self.report(converged=False), self._reason, self.state
        if self.iterations - self._spent < self._control.max_iterations:
            reason = reason or "stagnation"
        message = explain_failure(
            replace(report, iterations=self.iterations - self._spent), self._control, reason
        )
        if state:
            node, imbalance = state.worst()
            message += f" The flow is least accurate in {self.system.model.network.describe(node)}"
            message += (
                "."
                if imbalance is None
                else f", whose mass balance is off by {imbalance:.1e} of its throughflow."
            )
        return ConvergenceError(message, report, reason)

    def _drowned(self, state: Assessment) -> str:
        place = self.system.model.network.describe(int(np.argmax(state.drowned)))
        return (
            f"The flow in {place} is lost in the rounding of far larger forces that cancel there. A uniform "
            "'force' or 'gravity' cancels exactly. Take any other force that is a gradient out of the case, "
            "and its potential off the boundary pressures."
        )

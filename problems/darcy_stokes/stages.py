"""Iterating until the flow in every compartment is accurate on its own scale.

Those scales come from the solution, so the solve goes in stages, each correcting the one before.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.accuracy import Assessment, assess, norms
from problems.darcy_stokes.network import Network
from problems.darcy_stokes.system import System
from solvers.core.errors import ConvergenceError
from solvers.core.report import Control, SolverReport
from solvers.drivers.krylov import explain_failure

type Stage = Callable[[PETSc.Vec, PETSc.Vec, PETSc.Vec, Control], SolverReport]
"""Takes a residual, a vector for the correction, the weights of the rows, and the reduction wanted."""

_STAGES = 16


def solve_in_stages(
    system: System, stage: Stage, *, name: str, control: Control, first: float, slack: float = 1.0
) -> tuple[PETSc.Vec, SolverReport]:
    """Reduce the residual by ``first``, then on until each compartment is within ``slack`` times the
    tolerance, and its mass balances."""
    b = system.rhs
    x, r, correction, weights = b.duplicate(), b.copy(), b.duplicate(), b.duplicate()
    weights.array[:] = system.diagonal**-0.5
    loads = norms(system, b)
    history, reduction, residual, state = [1.0], max(first, control.rtol), 1.0, None
    reason: str | None = None
    if not loads.any():
        return x, SolverReport(name=name, converged=True, iterations=0, residual=0.0)

    def report(converged: bool) -> SolverReport:
        iterations = len(history) - 1
        return SolverReport(
            name=name, converged=converged, iterations=iterations, residual=residual, history=tuple(history)
        )

    for _ in range(_STAGES):
        done, reached = len(history) - 1, history[-1]
        if done >= control.max_iterations:
            break
        try:
            outcome = stage(r, correction, weights, _resumed(control, reduction, done, reached))
        except ConvergenceError as error:
            if error.report is None:
                raise
            outcome, reason = error.report, error.reason or reason
        history += [reached * value for value in outcome.history[1:]]
        x.axpy(1.0, correction)
        system.matrix.mult(x, r)
        r.aypx(-1.0, b)
        if not math.isfinite(r.norm()):
            break

        state = assess(system, x, r, control.rtol)
        residual = float(np.max(state.errors / np.maximum(np.maximum(state.flows, loads), 1e-300)))
        # A singular matrix can give a huge solution, beside which any residual looks small.
        reduced = np.linalg.norm(state.errors) <= max(0.1, control.rtol) * np.linalg.norm(loads)
        small = reduced and (state.errors <= slack * state.allowed).all()
        excess = np.max(state.imbalance / state.allowed_imbalance)
        if small and excess <= 1:
            if state.drowned.any():
                raise ConvergenceError(_drowned(system.model.network, state))
            return x, report(converged=True)
        allowed = np.maximum(
            state.allowed * (1 / excess if small and excess > 1 else slack), 1e-12 * state.errors
        )
        allowed[allowed == 0] = allowed[allowed > 0].min(initial=1.0)
        weights.array[:] = system.diagonal**-0.5 / allowed[system.part]
        reduction = float(np.clip(0.9 / np.linalg.norm(state.errors / allowed), 1e-9, 0.5))
    if len(history) <= control.max_iterations:
        reason = reason or "stagnation"
    message = explain_failure(report(False), control, reason)
    raise ConvergenceError(
        message + (_worst(system.model.network, state) if state else ""), report(False), reason
    )


def _resumed(control: Control, reduction: float, done: int, reached: float) -> Control:
    """The control of a stage, which reports its progress as part of the whole."""
    monitor = control.monitor
    return replace(
        control,
        rtol=reduction,
        max_iterations=control.max_iterations - done,
        monitor=monitor and (lambda iteration, residual: monitor(done + iteration, reached * residual)),
    )


def _worst(network: Network, state: Assessment) -> str:
    shortfalls = (state.errors / np.maximum(state.allowed, 1e-300)).reshape(2, -1).max(axis=0)
    piece = int(np.argmax(np.maximum(shortfalls, state.imbalance / state.allowed_imbalance)))
    return (
        f" The flow is least accurate in {network.describe(piece)}, whose mass balance is off by "
        f"{state.imbalance[piece]:.1e} of its throughflow."
    )


def _drowned(network: Network, state: Assessment) -> str:
    return (
        f"The flow in {network.describe(int(np.argmax(state.drowned)))} is lost in the rounding of far "
        "larger forces that cancel there. A uniform 'force' or 'gravity' cancels exactly. Take any other "
        "force that is a gradient out of the case, and its potential off the boundary pressures."
    )

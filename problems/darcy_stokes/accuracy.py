"""Iterating until the flow in every region is accurate on its own scale.

The velocity in a porous region can be 1e-12 of that in the fluid beside it, and a fluid behind a membrane
moves as slowly as the membrane lets it. One residual norm would accept noise in either. So each region's
residual, weighted by the matrix's diagonal, is compared with the root of that region's own dissipation.
Those scales come from the solution, so the solve goes in stages, each correcting the one before.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.medium import Array
from problems.darcy_stokes.system import System
from solvers.core.errors import ConvergenceError
from solvers.core.report import Control, SolverReport
from solvers.drivers.krylov import explain_failure

_LOG = logging.getLogger(__name__)

type Stage = Callable[[PETSc.Vec, PETSc.Vec, PETSc.Vec, Control], SolverReport]
"""Takes a residual, a vector for the correction, the weights of the rows, and the reduction wanted."""

_STAGES = 8
_ROUNDING = 8 * np.finfo(float).eps


def solve_in_stages(
    system: System, stage: Stage, *, name: str, control: Control, first: float, slack: float = 1.0
) -> tuple[PETSc.Vec, SolverReport]:
    """Reduce the residual by ``first``, then on until each region is within ``slack`` times the tolerance."""
    b = system.rhs
    x, r, correction, weights = b.duplicate(), b.copy(), b.duplicate(), b.duplicate()
    weights.array[:] = system.diagonal**-0.5
    loads = _norms(system, b)
    history, reduction, residual = [1.0], max(first, control.rtol), 1.0
    if not loads.any():
        if not system.model.mesh.comm.allreduce(system.model.known.x.array.any()):
            _LOG.warning("Nothing drives this flow. Give a boundary a pressure, a velocity or a flow rate.")
        return x, SolverReport(name=name, converged=True, iterations=0, residual=0.0)

    def report(converged: bool) -> SolverReport:
        return SolverReport(
            name=name,
            converged=converged,
            iterations=len(history) - 1,
            residual=residual,
            history=tuple(history),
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
            outcome = error.report
        history += [reached * value for value in outcome.history[1:]]
        x.axpy(1.0, correction)
        system.matrix.mult(x, r)
        r.aypx(-1.0, b)

        errors, flows, noise = _norms(system, r), _flows(system, x), _noise(system, x)
        residual = float(np.max(errors / np.maximum(np.maximum(flows, loads), 1e-300)))
        allowed = np.maximum(np.maximum(slack * control.rtol * flows, noise), 1e-300)
        if not math.isfinite(residual):
            break
        # A singular matrix can give a huge solution, beside which any residual looks small.
        reduced = np.linalg.norm(errors) <= max(0.1, control.rtol) * np.linalg.norm(loads)
        if reduced and (errors <= allowed).all():
            _mention_rounding(system, flows, noise, control)
            return x, report(converged=True)
        weights.array[:] = system.diagonal**-0.5 / allowed[system.part]
        reduction = float(np.clip(0.9 / np.linalg.norm(errors / allowed), 1e-9, 0.5))
    stopped = len(history) > control.max_iterations
    raise ConvergenceError(
        explain_failure(report(False), control, None if stopped else "stagnation"), report(False)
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


def _sums(system: System, values: Array) -> Array:
    local = np.bincount(system.part[: values.size], values, len(system.model.medium.parts) + 1)
    return system.model.mesh.comm.allreduce(local.astype(float))


def _norms(system: System, r: PETSc.Vec) -> Array:
    return np.sqrt(_sums(system, r.array_r**2 / system.diagonal))


def _flows(system: System, x: PETSc.Vec) -> Array:
    """The root of each region's dissipation, but at least a tenth of what its neighbours could induce."""
    medium = system.model.medium
    size = sum(field.rhs.size for field in system.fields[: system.velocities])
    energies = _sums(system, system.diagonal[:size] * x.array_r[:size] ** 2)
    energies[0] = max(system.viscous_energy(x), 0.0)
    K = np.array([medium.length**2, *map(medium.typical_permeability, medium.parts)])
    coupling = 0.01 * np.minimum.outer(K, K) / np.maximum.outer(K, K)
    return np.sqrt(np.maximum(energies, (coupling * energies).max(axis=1)))


def _noise(system: System, x: PETSc.Vec) -> Array:
    """The residual that rounding ``x`` causes. Random signs keep the terms of a row from cancelling."""
    disturbed, effect = x.duplicate(), x.duplicate()
    disturbed.array[:] = x.array_r * np.random.default_rng(0).choice([-_ROUNDING, _ROUNDING], x.local_size)
    system.matrix.mult(disturbed, effect)
    return _norms(system, effect)


def _mention_rounding(system: System, flows: Array, noise: Array, control: Control) -> None:
    names = ["the fluid", *(f"'{part.name}'" for part in system.model.medium.parts)]
    for name, flow, level in zip(names, flows, noise, strict=True):
        if level > max(1e-2, control.rtol) * flow:
            _LOG.warning(
                "The flow in %s is so weak beside the pressure that it is mostly rounding error.", name
            )

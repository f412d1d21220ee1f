"""The steady solution: one linear solve, or a fixed point of the limited scheme."""

from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from problems.transport.budget import Budget
from problems.transport.recipes import LinearSolver
from problems.transport.system import Array, System
from solvers.core.noise import noise
from solvers.core.report import SolverReport
from solvers.drivers.anderson import solve_fixed_point
from solvers.elements.flux_correction import FluxCorrection

_SLACK = 1e3  # the residuals' sum may be so many times rtol of the turnover
_ROUNDING = 4 * float(np.finfo(float).eps)
_CORRECTIONS = 3


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The saved states by time, the last of them final, and what the scheme measured on the way."""

    states: dict[float | None, Array]
    report: SolverReport
    quantities: dict[str, Any]
    extremes: tuple[float, float]
    curves: dict[str, dict[str, list[float]]] = field(default_factory=dict)


def solve_steady(system: System, budget: Budget, solver_name: str) -> Solution:
    """Collective."""
    load = system.load()
    if system.model.settings.scheme == "limiter":
        u, residual, report = _limited(system, solver_name, load)
    else:
        u, residual, report = _linear(system, budget, solver_name, load)
    with system.context.stage("results"):
        rates = budget.rates(u, residual[system.fixed], load, budget.given())
        # If nothing crosses the boundary, rounding must not read as an imbalance.
        quantities = budget.summary(rates, least=1e8 * _rounding(system, u))
    return Solution(states={None: u}, report=report, quantities=quantities, extremes=extremes(system, u))


def extremes(system: System, u: Array) -> tuple[float, float]:
    """The least and the greatest nodal value. Collective."""
    bounds = np.array([-u.min(initial=np.inf), u.max(initial=-np.inf)])
    system.comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MAX)
    return 0.0 - float(bounds[0]), float(bounds[1])


def _linear(
    system: System, budget: Budget, solver_name: str, load: Array
) -> tuple[Array, Array, SolverReport]:
    """A membrane can pass far less than the right-hand side suggests, so the solve may need corrections."""
    rtol = system.model.settings.rtol
    solver = LinearSolver(system, solver_name, system.matrix, lambda: system.form)
    with system.context.stage("solve"):
        u = _start(system, system.matrix, load)
        guess = _random_guess(system) if system.model.settings.initial_guess == "random" else None
        u += solver(load - system.times(system.matrix, u), guess)
        report, given = solver.last, budget.given()
        for _ in range(_CORRECTIONS):
            residual = load - system.times(system.matrix, u)
            lost = system.total(np.abs(np.delete(residual, system.fixed)))
            turnover = budget.rates(u, residual[system.fixed], load, given)[-1]
            allowed = max(_SLACK * rtol * turnover, _rounding(system, u))
            if lost <= allowed:
                break
            u += solver(residual, rtol=max(0.1 * allowed / lost, rtol))
            report = _continued(report, solver.last)
        return u, load - system.times(system.matrix, u), report


def _start(system: System, matrix: PETSc.Mat, load: Array) -> Array:
    """Zero at the free dofs; or a uniform background, such as 300 K, if that is most of the solution."""
    zero, one = (system.model.boundaries.impose(np.full(system.size, level)) for level in (0.0, 1.0))
    residual, effect = (
        np.delete(rows, system.fixed)
        for rows in (load - system.times(matrix, zero), system.times(matrix, one - zero))
    )
    level = system.total(residual * effect) / (system.total(effect**2) or 1.0)
    helps = system.total((residual - level * effect) ** 2) < 0.01 * system.total(residual**2)
    return zero + level * (one - zero) if helps else zero


def _rounding(system: System, u: Array) -> float:
    """The sum of the residuals that rounding ``u`` can cause."""
    return _ROUNDING * system.total(np.abs(system.matrix.getDiagonal().array * u))


def _continued(first: SolverReport, second: SolverReport) -> SolverReport:
    """A solve and its correction as one."""
    return replace(
        second,
        iterations=first.iterations + second.iterations,
        residual=first.residual * second.residual,
        history=(*first.history, *(first.residual * value for value in second.history[1:])),
    )


def _limited(system: System, solver_name: str, load: Array) -> tuple[Array, Array, SolverReport]:
    model = system.model
    limiter = FluxCorrection(system.matrix, system.points, system.fixed)
    solver = LinearSolver(system, solver_name, limiter.low_order, lambda: model.operator(upwind=True))

    def residual(u: Array) -> Array:
        return load + limiter.antidiffusion(u) - system.times(limiter.low_order, u)

    with system.context.stage("solve"):
        u = _start(system, limiter.low_order, load)
        u += solver(load - system.times(limiter.low_order, u))
        u, report = solve_fixed_point(
            lambda u: solver(residual(u), rtol=1e-3),
            u,
            system.comm,
            name=solver.report.name,
            control=system.context.control(model.settings),
        )
        # A last, accurate solve with frozen fluxes closes the mass balance.
        load = load + limiter.antidiffusion(u)
        u += solver(load - system.times(limiter.low_order, u))
        return u, load - system.times(limiter.low_order, u), report


def _random_guess(system: System) -> Array:
    """Uniform random values at the free dofs, scaled to unit length. They do not depend on the ranks."""
    model = system.model
    guess = noise(system.points / np.ptp(model.domain.bounds, axis=0).max())
    guess[system.fixed] = 0.0
    return guess / (np.sqrt(system.total(guess**2)) or 1.0)

"""The steady solution: one linear solve, or a fixed point of the limited scheme."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from problems.transport.budget import Budget
from problems.transport.recipes import LinearSolver
from problems.transport.system import Array, System
from solvers.anderson import solve_fixed_point
from solvers.flux_correction import FluxCorrection
from solvers.noise import noise
from solvers.report import SolverReport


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
    solve = _limited if system.model.settings.scheme == "limiter" else _linear
    u, residual, report = solve(system, solver_name, load)
    with system.context.stage("results"):
        rates = budget.rates(u, residual[system.fixed], load, budget.given())
        # What one node exchanges with its neighbours gives a scale even if nothing crosses the boundary.
        exchanged = np.abs(system.matrix.getDiagonal().array * u)
        quantities = budget.summary(rates, least=system.total(exchanged) / system.matrix.getSize()[0])
    return Solution(states={None: u}, report=report, quantities=quantities, extremes=extremes(system, u))


def extremes(system: System, u: Array) -> tuple[float, float]:
    """The least and the greatest nodal value. Collective."""
    bounds = np.array([-u.min(initial=np.inf), u.max(initial=-np.inf)])
    system.comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MAX)
    return 0.0 - float(bounds[0]), float(bounds[1])


def _linear(system: System, solver_name: str, load: Array) -> tuple[Array, Array, SolverReport]:
    solver = LinearSolver(system, solver_name, system.matrix, lambda: system.form)
    with system.context.stage("solve"):
        u = system.model.boundaries.impose(np.zeros(system.size))
        guess = _random_guess(system) if system.model.settings.initial_guess == "random" else None
        u += solver(load - system.times(system.matrix, u), guess)
        return u, load - system.times(system.matrix, u), solver.report


def _limited(system: System, solver_name: str, load: Array) -> tuple[Array, Array, SolverReport]:
    model = system.model
    limiter = FluxCorrection(system.matrix, system.points, system.fixed)
    solver = LinearSolver(system, solver_name, limiter.low_order, lambda: model.operator(upwind=True))

    def residual(u: Array) -> Array:
        return load + limiter.antidiffusion(u) - system.times(limiter.low_order, u)

    with system.context.stage("solve"):
        u = model.boundaries.impose(np.zeros(system.size))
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

"""The steady solution: one linear solve, or a fixed point of the limited scheme."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from problems.transport.budget import Budget
from problems.transport.compartments import Concentration
from problems.transport.equations import NEGLIGIBLE, SLACK, Equations
from problems.transport.recipes import LinearSolver
from problems.transport.system import Array, System
from solvers.core.noise import noise
from solvers.core.report import SolverReport
from solvers.drivers.anderson import solve_fixed_point
from solvers.elements.flux_correction import FluxCorrection

_ROUNDING = 4 * float(np.finfo(float).eps)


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
    method = _limited if system.model.settings.scheme == "limiter" else _linear
    concentration, residual, report = method(system, budget, solver_name, load)
    with system.context.stage("results"):
        u = system.compartments.whole(concentration)
        rates = budget.rates(concentration, residual[system.fixed], load, budget.given())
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
) -> tuple[Concentration, Array, SolverReport]:
    solver = LinearSolver(system, solver_name, system.matrix, lambda: system.form)
    equations = Equations(system, budget, system.matrix, solver)
    with system.context.stage("solve"):
        guess = _random_guess(system) if system.model.settings.initial_guess == "random" else None
        u = equations.solve(_start(system, system.matrix, load), load, guess=guess, check=True)
        equations.require_determined(u, load)
        return u, equations.residual(u, load), equations.report


def _start(system: System, matrix: PETSc.Mat, load: Array) -> Concentration:
    """Zero at the free dofs; or a uniform background, such as 300 K, if that is most of the solution."""
    zero, one = (system.model.boundaries.impose(np.full(system.size, level)) for level in (0.0, 1.0))
    residual, effect = (
        np.delete(rows, system.fixed)
        for rows in (load - system.times(matrix, zero), system.times(matrix, one - zero))
    )
    level = system.total(residual * effect) / (system.total(effect**2) or 1.0)
    helps = system.total((residual - level * effect) ** 2) < 0.01 * system.total(residual**2)
    parts = system.compartments
    return parts.levelled(parts.plain(zero + level * (one - zero) if helps else zero))


def _rounding(system: System, u: Array) -> float:
    """The sum of the residuals that rounding ``u`` can cause."""
    return _ROUNDING * system.total(np.abs(system.matrix.getDiagonal().array * u))


def _limited(
    system: System, budget: Budget, solver_name: str, load: Array
) -> tuple[Concentration, Array, SolverReport]:
    model, parts = system.model, system.compartments
    limiter = FluxCorrection(system.matrix, system.points, system.fixed)
    solver = LinearSolver(system, solver_name, limiter.low_order, lambda: model.operator(upwind=True))
    equations = Equations(system, budget, limiter.low_order, solver)

    def corrected_load(u: Concentration) -> Array:
        return load + limiter.antidiffusion(u.rest, jumps=(parts.cut, parts.jumps(u.levels)))

    def concentration(scaled: Array) -> Concentration:
        return parts.levelled(first._replace(rest=sizes * scaled))

    def update(scaled: Array) -> Array:
        u = concentration(scaled)
        return parts.change(u, equations.solve(u, corrected_load(u), rtol=1e-3, check=tail)) / sizes

    with system.context.stage("solve"):
        first = equations.solve(_start(system, limiter.low_order, load), load, check=True)
        equations.require_determined(first, load)
        sizes, typical = _sizes(system, budget, first)
        tail = system.total(sizes < 1) > 0
        control = system.context.control(model.settings)
        scaled, report = solve_fixed_point(
            update, first.rest / sizes, system.comm, name=solver.report.name, control=control, size=typical
        )
        # A last, accurate solve with frozen fluxes closes the mass balance.
        u = concentration(scaled)
        frozen = corrected_load(u)
        u = equations.solve(u, frozen, check=True)
        return u, equations.residual(u, frozen), report


def _sizes(system: System, budget: Budget, u: Concentration) -> tuple[Array, float]:
    """A weight for each node that makes a faint concentration count, and the weighted norm of ``u``.

    Both leave out a background. A node is as faint as its compartment, or as the faintest outlet.
    """
    parts = system.compartments
    values = parts.whole(u)
    least, greatest = extremes(system, values)
    background = np.clip(0.0, least, greatest) if u.levels.all() else 0.0
    excess = np.abs(parts.above(u, np.full(parts.count, background)))
    largest = max(parts.maxima(excess).max(), 1e-6 * abs(background)) or 1.0
    outlets = [system.total(np.abs(shares) * excess) for shares in budget.outlets.values()]
    floors = np.minimum(parts.maxima(excess), min(outlets, default=largest))[parts.of]
    sizes = np.clip(SLACK * np.maximum(excess, floors) / largest, SLACK * NEGLIGIBLE, 1.0)
    return sizes, max(np.sqrt(system.total((excess / sizes) ** 2)), 1e-6 * abs(background))


def _random_guess(system: System) -> Array:
    """Uniform random values at the free dofs, scaled to unit length. They do not depend on the ranks."""
    model = system.model
    guess = noise(system.points / np.ptp(model.domain.bounds, axis=0).max())
    guess[system.fixed] = 0.0
    return guess / (np.sqrt(system.total(guess**2)) or 1.0)

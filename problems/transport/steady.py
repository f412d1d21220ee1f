"""The steady solution: one solve, or a fixed point of the limited scheme; with osmosis, a series of them."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from problems.transport.budget import Budget
from problems.transport.carrier import Carrier
from problems.transport.checks import has_open_inflow
from problems.transport.compartments import Concentration
from problems.transport.equations import NEGLIGIBLE, SLACK, Equations
from problems.transport.membranes.coupling import settle
from problems.transport.membranes.osmosis import Osmosis
from problems.transport.mixture import Mixture, Solute
from problems.transport.solution import Solution, extremes
from problems.transport.species.newton import State, Term
from problems.transport.system import Array, System
from solvers.core.errors import ConvergenceError
from solvers.core.noise import noise
from solvers.core.report import SolverReport
from solvers.drivers.anderson import solve_fixed_point
from solvers.elements.flux_correction import FluxCorrection

_LOG = logging.getLogger(__name__)

_ROUNDING = 4 * float(np.finfo(float).eps)
_INNER = 1e-3  # the solutes' tolerance in an outer iteration, over the last change in the flux
_PATIENCE = 60
# What a limited iteration that stalls tries in turn: the least weight of a faint node, and the sharpness.
_RELIEFS = ((0.0, 1.0), (1e-3, 1.0), (1e-3, 0.5), (1e-3, 0.2))


def solve_steady(mixture: Mixture, carrier: Carrier | None, osmosis: Osmosis | None) -> Solution:
    """Collective."""
    state, outer = _settle(mixture, carrier, osmosis) if carrier and osmosis else (None, None)
    problem = _Problem(mixture)
    state, report = problem.solve(state, mixture.settings.rtol)
    with mixture.context.stage("results"):
        values, quantities = mixture.whole(state), []
        for i, (_, system, budget) in enumerate(mixture.solutes):
            load = problem.loads[i] + problem.sources[i]
            rates = budget.rates(state[i], problem.residuals[i][system.fixed], load, budget.given())
            # If nothing crosses the boundary, rounding must not read as an imbalance.
            quantities.append(budget.summary(rates, least=1e8 * _rounding(system, values[i])))
    return Solution(
        states={None: values},
        end=state,
        report=outer or report,
        quantities=quantities,
        extremes=list(map(extremes, mixture.systems, values)),
        shared={"outer_iterations": outer.iterations} if outer else {},
    )


def _settle(mixture: Mixture, carrier: Carrier, osmosis: Osmosis) -> tuple[State, SolverReport]:
    settings = mixture.settings
    state = mixture.levelled(
        [np.full(s.size, c) for s, c in zip(mixture.systems, mixture.scales, strict=True)]
    )

    def solve_flow() -> None:
        carrier.start()
        mixture.update()

    def solve_solutes(change: float) -> list[Array]:
        nonlocal state
        values = mixture.whole(state)
        osmosis.expect(values, list(map(_richest_outlet, mixture.solutes, values)))
        state, _ = _Problem(mixture, osmosis).solve(
            state, max(_INNER * min(change, 0.1), settings.rtol), close=False
        )
        return mixture.whole(state)

    def overdrawn() -> bool:
        held = [solute for solute in mixture.solutes if solute.system.model.barriers]
        return any(has_open_inflow(system, budget, 1e-3) for _, system, budget in held)

    rtol, most = min(SLACK * settings.rtol, 1e-2), settings.max_iterations
    report = settle(
        osmosis,
        solve_flow,
        solve_solutes,
        rtol=rtol,
        max_iterations=most,
        name=mixture.solver_name,
        overdrawn=overdrawn,
    )
    return state, report


def _richest_outlet(solute: Solute, u: Array) -> float:
    return max((solute.system.total(shares * u) for shares in solute.budget.outlets.values()), default=0.0)


class _Problem:
    """The steady equations in the present flow. A solve leaves its ``sources`` and ``residuals`` here."""

    def __init__(self, mixture: Mixture, *terms: Term) -> None:
        self._mixture, self._systems = mixture, mixture.systems
        self.loads = [system.load() for system in self._systems]
        self._limiters, self._equations = list[FluxCorrection](), []
        for _, system, budget in mixture.solutes:
            matrix, form = system.matrix, partial(getattr, system, "form")
            if mixture.settings.scheme == "limiter":
                self._limiters.append(FluxCorrection(system.matrix, system.points, system.fixed))
                matrix, form = self._limiters[-1].low_order, partial(system.model.operator, upwind=True)
            self._equations.append(Equations(system, budget, matrix, mixture.solver_name, form))
        self._solver = mixture.solver(self._equations, *terms)

    def solve(self, start: State | None, rtol: float, *, close: bool = True) -> tuple[State, SolverReport]:
        """Unless it is to ``close`` the balance, the last and accurate solve is left out."""
        mixture, solver = self._mixture, self._solver
        with mixture.context.stage("solve"):
            loads = self._corrected(start) if start and self._limiters else self.loads
            state = start or list(map(_start, self._systems, (one.whole for one in self._equations), loads))
            if mixture.reactions:
                mixture.reactions.check(mixture.whole(state))
            if mixture.settings.initial_guess == "random":
                guess = _random_guess(self._systems[0])
                state = [self._equations[0].solve(state[0], loads[0], guess=guess, check=True)]
            else:
                state = solver.solve(state, loads, check=True)
            report = solver.report
            for one, u, load in zip(self._equations, state, loads, strict=True):
                if close and not one.system.model.reacts:
                    one.require_determined(u, load)
            if self._limiters:
                state, report = self._limit_somehow(state, rtol)
            if self._limiters and close:  # with frozen fluxes
                loads = self._corrected(state)
                state = solver.solve(state, loads, check=True)
            self.sources = solver.sources(state)
            parts = zip(self._equations, state, loads, self.sources, strict=True)
            self.residuals = [one.residual(u, load + source) for one, u, load, source in parts]
            return state, report

    def _corrected(self, state: State) -> list[Array]:
        """The loads, with the limited fluxes of this state."""
        sharpness = _RELIEFS[self._mixture.relief][1]
        return [
            load
            + limiter.antidiffusion(
                u.rest, jumps=(s.compartments.cut, s.compartments.jumps(u.levels)), sharpness=sharpness
            )
            for s, limiter, load, u in zip(self._systems, self._limiters, self.loads, state, strict=True)
        ]

    def _limit_somehow(self, first: State, rtol: float) -> tuple[State, SolverReport]:
        mixture = self._mixture
        if not (mixture.settings.species or mixture.settings.membranes):
            return self._limit(first, rtol, None)
        while True:
            try:
                return self._limit(first, rtol, _PATIENCE)
            except ConvergenceError as error:
                if error.reason != "stalled" or mixture.relief == len(_RELIEFS) - 1:
                    raise
            mixture.relief += 1
            if _RELIEFS[mixture.relief][1] < 1:
                _LOG.warning(
                    "The limiter's iteration stalls, so its bounds are tightened. That keeps the balance, "
                    "but smears fronts more: refine the mesh there."
                )

    def _limit(self, first: State, rtol: float, patience: int | None) -> tuple[State, SolverReport]:
        """The fixed point of the limited fluxes. Each solute counts as much as the first."""
        mixture, parts = self._mixture, [system.compartments for system in self._systems]
        found = [_sizes(s, budget, u) for (_, s, budget), u in zip(mixture.solutes, first, strict=True)]
        found = [(np.maximum(sizes, _RELIEFS[mixture.relief][0]), size) for sizes, size in found]
        tail = self._systems[0].total(np.concatenate([sizes < 1 for sizes, _ in found])) > 0
        typical = max(size for _, size in found)
        units = np.concatenate([sizes * (size / typical if size else 1.0) for sizes, size in found])
        cuts = np.cumsum([system.size for system in self._systems])[:-1]

        def state_of(scaled: Array) -> State:
            rests = np.split(units * scaled, cuts)
            return [p.levelled(u._replace(rest=rest)) for p, u, rest in zip(parts, first, rests, strict=True)]

        def update(scaled: Array) -> Array:
            state = state_of(scaled)
            solved = self._solver.solve(state, self._corrected(state), rtol=1e-3, check=tail)
            return (
                np.concatenate([p.change(*pair) for p, *pair in zip(parts, state, solved, strict=True)])
                / units
            )

        control = replace(mixture.context.control(mixture.settings), rtol=rtol)
        start = np.concatenate([u.rest for u in first]) / units
        name = self._solver.hardest.name
        scaled, report = solve_fixed_point(
            update, start, mixture.comm, name=name, control=control, size=typical, patience=patience
        )
        return state_of(scaled), report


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

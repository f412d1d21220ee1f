"""Time steps of second order, which may be limited so that they make no new extrema."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from problems.transport.compartments import Concentration
from problems.transport.equations import Equations, Storage
from problems.transport.mixture import Mixture, Solute, about
from problems.transport.species.newton import Newton, State, Term
from problems.transport.species.reactions import Rates
from problems.transport.system import Array
from solvers.elements.flux_correction import FluxCorrection
from solvers.matrices.edges import Edges

_GAMMA = 1 - math.sqrt(0.5)


class Step(NamedTuple):
    """One solute's state at the end of a step, and the step's means of what ``Budget.rates`` takes."""

    end: Concentration
    mean: Concentration
    held: Array
    load: Array
    given: Array


class Sdirk2:
    """The L-stable, two-stage Runge-Kutta method whose stages share one matrix. Collective.

    It holds for the velocity at the time of its construction.
    """

    def __init__(self, mixture: Mixture, step: float) -> None:
        self._mixture, self._step = mixture, step
        self._masses = [s.assemble(s.compiled("mass", s.model.mass)) for s in mixture.systems]
        self._stages = self._steadiest = [self._stage_equations(i) for i in range(len(self._masses))]
        self.solvers = [mixture.solver(self._stages)]
        self._data = [(system.load(), budget.given()) for _, system, budget in mixture.solutes]
        self._excess: Rates = {}  # of the step's mean reaction over that at its end

    def __call__(self, start: State, time: float) -> list[Step]:
        """The step from ``time``."""
        solver, reactions = self.solvers[0], self._mixture.reactions
        early_loads, early_given = self._data_at(time + _GAMMA * self._step)
        early = solver.solve(start, early_loads, start)
        early_loads, early_rates = self._with_reactions(early_loads, early)

        loads, given = self._data_at(time + self._step)
        pushes = [
            (1 - _GAMMA) / _GAMMA * (load - stage.times(u))
            for stage, u, load in zip(self._stages, early, early_loads, strict=True)
        ]
        end = solver.solve(early if reactions else start, list(map(np.add, loads, pushes)), start)
        loads, rates = self._with_reactions(loads, end)
        self._excess = {i: (1 - _GAMMA) * (early_rates[i] - rates[i]) for i in rates}

        steps = []
        for i, stage in enumerate(self._stages):
            held = _GAMMA * stage.residual(end[i], loads[i] + pushes[i], start[i])[stage.system.fixed]
            early_rest = stage.system.compartments.above(early[i], end[i].levels)
            pairs = (early_rest, end[i].rest), (early_loads[i], loads[i]), (early_given[i], given[i])
            mean, load, flux = ((1 - _GAMMA) * first + _GAMMA * second for first, second in pairs)
            steps.append(Step(end[i], end[i]._replace(rest=mean), held, load, flux))
        return steps

    def forecast(self, end: State, term: Term) -> State:
        """About what a step would end with, had it had this further term."""
        loads = [one.times(u) for one, u in zip(self._steadiest, end, strict=True)]
        return Newton(self._steadiest, [term], self._mixture.scales).solve(end, loads, end, rtol=1e-3)

    def _stage_equations(self, index: int) -> Equations:
        (_, system, budget), mass, step = (
            self._mixture.solutes[index],
            self._masses[index],
            _GAMMA * self._step,
        )
        model, implicit = system.model, system.matrix.copy()
        system.exchange.add_to(mass, zeros=True)
        implicit.axpy(1 / step, mass)
        return Equations(
            system,
            budget,
            system.matrix,
            self._mixture.solver_name,
            lambda: model.operator() + model.scope.constant(1 / step) * model.mass(),
            Storage(step, lambda change: system.times(mass, change) / step, implicit),
        )

    def _with_reactions(self, loads: list[Array], state: State) -> tuple[list[Array], Rates]:
        if not (reactions := self._mixture.reactions):
            return loads, {}
        rates = reactions.rates(self._mixture.whole(state))
        return list(map(np.add, loads, reactions.loads(rates))), rates

    def _data_at(self, time: float) -> tuple[list[Array], list[Array]]:
        for i, (name, system, budget) in enumerate(self._mixture.solutes):
            if system.model.load_varies:
                with about(name):
                    system.model.set_time(time)
                self._data[i] = system.load(), budget.given()
        return [load for load, _ in self._data], [given for _, given in self._data]


class FluxCorrected(Sdirk2):
    """A monotone backward Euler step, moved as far towards the accurate step as local bounds allow.

    The monotone step has the reactions at its end, plus as much of the accurate step's excess over them as
    each node can afford. So they are of second order, keep their proportions, and leave nothing negative.
    """

    def __init__(self, mixture: Mixture, step: float) -> None:
        super().__init__(mixture, step)
        self._parts = [
            _Monotone(solute, Edges(mass), mixture.solver_name, step)
            for solute, mass in zip(mixture.solutes, self._masses, strict=True)
        ]
        self._steadiest = [part.equations for part in self._parts]
        self.solvers.append(mixture.solver(self._steadiest))

    def __call__(self, start: State, time: float) -> list[Step]:
        mixture, accurate = self._mixture, super().__call__(start, time)
        loads, guess = [step.load for step in accurate], start
        if reactions := mixture.reactions:
            guess = [step.end for step in accurate]
            supplies = [
                s.capacity * u / self._step
                for s, u in zip(mixture.systems, mixture.whole(start), strict=True)
            ]
            at_end, excess = reactions(mixture.whole(guess)), reactions.loads(self._excess)
            afforded = reactions.loads(reactions.affordable(self._excess, supplies))
            loads = [a - b - c + d for a, b, c, d in zip(loads, at_end, excess, afforded, strict=True)]
        low = self.solvers[1].solve(guess, loads, start)
        loads = self._with_reactions(loads, low)[0]
        return list(map(_Monotone.corrected, self._parts, start, low, loads, accurate))


class _Monotone:
    """One solute's backward Euler step with a lumped mass and an M-matrix."""

    def __init__(self, solute: Solute, mass: Edges, solver_name: str, step: float) -> None:
        _, system, budget = solute
        self._system, self._mass, self._step = system, mass, step
        model, losses = system.model, budget.reaction + budget.outflow
        self._limiter = FluxCorrection(system.matrix, system.points, system.fixed, losses=losses)
        self._decay = np.expm1(-step * np.maximum(budget.reaction, 0.0) / system.capacity)
        implicit, rates = self._limiter.low_order.copy(), system.capacity / step
        diagonal = implicit.getDiagonal()
        diagonal.array[:] += rates
        implicit.setDiagonal(diagonal)
        self.equations = Equations(
            system,
            budget,
            self._limiter.low_order,
            solver_name,
            lambda: model.operator(upwind=True) + model.scope.constant(1 / step) * model.lumped_mass(),
            Storage(step, partial(np.multiply, rates), implicit),
        )

    def corrected(self, start: Concentration, low: Concentration, load: Array, accurate: Step) -> Step:
        """The step from ``start`` to ``low`` under this load, moved towards the accurate one."""
        system, step, parts = self._system, self._step, self._system.compartments
        before = parts.above(start, low.levels)
        gain, mean = self._limiter.limit_step(
            self._mass,
            step,
            change=parts.change(start, accurate.end),
            mean=parts.above(accurate.mean, low.levels),
            low=low.rest,
            envelope=[before, before + self._decay * parts.whole(start)],
            jumps=(parts.cut, parts.jumps(low.levels)),
        )
        held = (self.equations.residual(low, load, start) + gain / step)[system.fixed]
        gain[system.fixed] = 0.0
        end = low._replace(rest=low.rest + gain / system.capacity)
        return Step(end, low._replace(rest=mean), held, load, accurate.given)

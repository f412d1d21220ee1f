"""Time steps of second order, which may be limited so that they make no new extrema."""

import math
from typing import NamedTuple

import numpy as np

from problems.transport.budget import Budget
from problems.transport.compartments import Concentration
from problems.transport.equations import Equations
from problems.transport.recipes import LinearSolver
from problems.transport.system import Array, System
from solvers.elements.flux_correction import FluxCorrection
from solvers.matrices.edges import Edges

_GAMMA = 1 - math.sqrt(0.5)


class Step(NamedTuple):
    """The state at the end of a step, and the step's means of what ``Budget.rates`` takes."""

    end: Concentration
    mean: Concentration
    held: Array
    load: Array
    given: Array


class Sdirk2:
    """The L-stable, two-stage Runge-Kutta method whose stages share one matrix. Collective."""

    def __init__(self, system: System, budget: Budget, solver_name: str, step: float) -> None:
        self._system, self._budget, self._step = system, budget, step
        model = system.model
        self._mass = system.assemble(model.mass())
        self.capacity = system.vector(model.porosity * model.v * model.dx)
        implicit = system.matrix.copy()
        implicit.axpy(1 / (_GAMMA * step), self._mass)
        rate = model.scope.constant(1 / (_GAMMA * step))
        solver = LinearSolver(
            system, solver_name, implicit, lambda: model.operator() + rate * model.mass(), step=_GAMMA * step
        )
        self.solvers, mass = [solver], self._mass
        self._stage = Equations(
            system, budget, system.matrix, solver, lambda change: system.times(mass, change) / (_GAMMA * step)
        )
        self._data = system.load(), budget.given()

    def __call__(self, start: Concentration, time: float) -> Step:
        """The step from ``time``."""
        system, step, stage = self._system, self._step, self._stage
        early_load, early_given = self._data_at(time + _GAMMA * step)
        early = stage.solve(start, early_load, start)

        load, given = self._data_at(time + step)
        pushed = load + (1 - _GAMMA) / _GAMMA * (early_load - stage.times(early))
        end = stage.solve(start, pushed, start)
        held = _GAMMA * stage.residual(end, pushed, start)[system.fixed]

        early_rest = system.compartments.above(early, end.levels)
        mean, load, given = (
            (1 - _GAMMA) * first + _GAMMA * second
            for first, second in ((early_rest, end.rest), (early_load, load), (early_given, given))
        )
        return Step(end, end._replace(rest=mean), held, load, given)

    def _data_at(self, time: float) -> tuple[Array, Array]:
        if self._system.model.load_varies:
            self._system.model.set_time(time)
            self._data = self._system.load(), self._budget.given()
        return self._data


class FluxCorrected(Sdirk2):
    """A monotone backward Euler step, moved as far towards the accurate step as local bounds allow."""

    def __init__(self, system: System, budget: Budget, solver_name: str, step: float) -> None:
        super().__init__(system, budget, solver_name, step)
        model = system.model
        self._limiter, self._mass_edges = (
            FluxCorrection(
                system.matrix, system.points, system.fixed, losses=budget.reaction + budget.outflow
            ),
            Edges(self._mass),
        )
        self._decay = np.expm1(-step * np.maximum(budget.reaction, 0.0) / self.capacity)
        monotone, rates = self._limiter.low_order.copy(), self.capacity / step
        diagonal = monotone.getDiagonal()
        diagonal.array[:] += rates
        monotone.setDiagonal(diagonal)
        rate = model.scope.constant(1 / step)
        solver = LinearSolver(
            system,
            solver_name,
            monotone,
            lambda: model.operator(upwind=True) + rate * model.lumped_mass(),
            step=step,
        )
        self.solvers.append(solver)
        self._monotone = Equations(system, budget, self._limiter.low_order, solver, lambda du: rates * du)

    def __call__(self, start: Concentration, time: float) -> Step:
        system, step, parts = self._system, self._step, self._system.compartments
        accurate = super().__call__(start, time)
        low = self._monotone.solve(start, accurate.load, start)
        before = parts.above(start, low.levels)
        gain, mean = self._limiter.limit_step(
            self._mass_edges,
            step,
            change=parts.change(start, accurate.end),
            mean=parts.above(accurate.mean, low.levels),
            low=low.rest,
            envelope=[before, before + self._decay * parts.whole(start)],
            jumps=(parts.cut, parts.jumps(low.levels)),
        )
        held = (self._monotone.residual(low, accurate.load, start) + gain / step)[system.fixed]
        gain[system.fixed] = 0.0
        end = low._replace(rest=low.rest + gain / self.capacity)
        return accurate._replace(end=end, mean=low._replace(rest=mean), held=held)

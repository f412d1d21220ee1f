"""Time steps of second order, which may be limited so that they make no new extrema."""

import math
from typing import NamedTuple

import numpy as np

from problems.transport.budget import Budget
from problems.transport.recipes import LinearSolver
from problems.transport.system import Array, System
from solvers.elements.flux_correction import FluxCorrection
from solvers.matrices.edges import Edges

_GAMMA = 1 - math.sqrt(0.5)


class Step(NamedTuple):
    """The state at the end of a step, and the step's means of what ``Budget.rates`` takes."""

    end: Array
    mean: Array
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
        self._implicit = system.matrix.copy()
        self._implicit.axpy(1 / (_GAMMA * step), self._mass)
        rate = model.scope.constant(1 / (_GAMMA * step))
        self.solvers = [
            LinearSolver(
                system,
                solver_name,
                self._implicit,
                lambda: model.operator() + rate * model.mass(),
                step=_GAMMA * step,
            )
        ]
        self._data = system.load(), budget.given()

    def __call__(self, start: Array, time: float) -> Step:
        """The step from ``time``."""
        system, step = self._system, self._step
        early_load, early_given = self._data_at(time + _GAMMA * step)
        drift = early_load - system.times(system.matrix, start)
        early = self._stage(start, drift)

        load, given = self._data_at(time + step)
        slope = early_load - system.times(system.matrix, early)
        end = self._stage(start, load - system.times(system.matrix, start) + (1 - _GAMMA) / _GAMMA * slope)

        mean, load, given = (
            (1 - _GAMMA) * first + _GAMMA * second
            for first, second in ((early, end), (early_load, load), (early_given, given))
        )
        residual = load - system.times(system.matrix, mean) - system.times(self._mass, end - start) / step
        return Step(end, mean, residual[system.fixed], load, given)

    def _stage(self, start: Array, drift: Array) -> Array:
        """``start`` plus the implicit response to ``drift``, with the present boundary values."""
        u = self._system.model.boundaries.impose(start)
        return u + self.solvers[0](drift - self._system.times(self._implicit, u - start))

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
            FluxCorrection(system.matrix, system.points, system.fixed),
            Edges(self._mass),
        )
        self._decay = np.exp(-step * np.maximum(budget.reaction, 0.0) / self.capacity)
        self._monotone = self._limiter.low_order.copy()
        diagonal = self._monotone.getDiagonal()
        diagonal.array[:] += self.capacity / step
        self._monotone.setDiagonal(diagonal)
        rate = model.scope.constant(1 / step)
        self.solvers.append(
            LinearSolver(
                system,
                solver_name,
                self._monotone,
                lambda: model.operator(upwind=True) + rate * model.lumped_mass(),
                step=step,
            )
        )

    def __call__(self, start: Array, time: float) -> Step:
        system, step = self._system, self._step
        accurate = super().__call__(start, time)
        load = accurate.load + self.capacity * start / step
        low = system.model.boundaries.impose(start)
        low += self.solvers[1](load - system.times(self._monotone, low))
        gain, mean = self._limiter.limit_step(
            self._mass_edges,
            step,
            change=accurate.end - start,
            mean=accurate.mean,
            low=low,
            envelope=[start, self._decay * start],
        )
        held = (load - system.times(self._monotone, low) + gain / step)[system.fixed]
        gain[system.fixed] = 0.0
        return accurate._replace(end=low + gain / self.capacity, mean=mean, held=held)

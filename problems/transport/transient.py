"""A run in time: its saved states, its breakthrough curves and its cumulative balance."""

import logging
from collections import defaultdict

import numpy as np

from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.probes import Probes
from problems.transport.budget import Budget
from problems.transport.settings import Time
from problems.transport.steady import Solution, extremes
from problems.transport.stepping import FluxCorrected, Sdirk2
from problems.transport.system import Array, System
from solvers.matrices.edges import Edges

_LOG = logging.getLogger(__name__)

_LARGE_COURANT_NUMBER = 4


def solve_in_time(system: System, budget: Budget, solver_name: str, span: Time, probes: Probes) -> Solution:
    """Collective."""
    model, step = system.model, span.end / span.steps
    model.scope.check(span.initial, "time.initial")
    parts = system.compartments
    u = model.boundaries.impose(model.scope.evaluate(span.initial, system.points.T))
    state = initial = parts.levelled(parts.plain(u))
    method = FluxCorrected if model.settings.scheme == "limiter" else Sdirk2
    advance = method(system, budget, solver_name, step)
    edges = Edges(system.matrix)
    courant = (
        step * system.total(np.abs(edges.values - edges.transposed)) / 2 / system.total(advance.capacity)
    )
    if courant > _LARGE_COURANT_NUMBER:
        _LOG.warning(
            "The flow crosses about %.0f cells in a time step, which smears fronts. Raise time.steps to %d.",
            courant, span.steps * courant / 2,
        )  # fmt: skip
    recorder = _Recorder(system, probes, advance.capacity, budget.outlets)
    recorder.add(0.0, u)

    saved = set(np.linspace(0, span.steps, min(span.frames, span.steps) + 1).round().astype(int))
    states: dict[float | None, Array] = {0.0: u}
    amounts = np.zeros(len(budget.labels) + 4)
    with system.context.stage("solve"):
        system.context.on_step(0, span.steps, 0.0)
        for number in range(1, span.steps + 1):
            time = span.end * number / span.steps
            state, mean, *means = advance(parts.levelled(state), time - step)
            u, rates = parts.whole(state), budget.rates(mean, *means)
            amounts += step * rates
            recorder.add(time, u)
            system.context.on_step(number, span.steps, time)
            if number in saved:
                states[time] = u
    model.set_time(span.end)

    stored = system.total(advance.capacity * parts.change(initial, state))
    totals = budget.summary(
        amounts, stored=stored, least=system.total(advance.capacity * np.abs(states[0.0]))
    )
    quantities = budget.summary(rates, least=0.0) | {"mass_balance": totals.pop("mass_balance")}
    return Solution(
        states=states,
        report=max((solver.report for solver in advance.solvers), key=lambda report: report.iterations),
        quantities=quantities
        | {"steps": span.steps, "courant": courant, "cumulative": totals | {"stored": stored}},
        extremes=recorder.extremes,
        curves=recorder.curves(),
    )


class _Recorder:
    """Notes at each step the concentration at the probes and, weighted by the flow, on each outlet."""

    def __init__(self, system: System, probes: Probes, capacity: Array, outlets: dict[str, Array]) -> None:
        self._system, self._probes = system, probes
        self._weights = {"domain mean": capacity / system.total(capacity)} | outlets
        self._columns: dict[str, list[float]] = defaultdict(list)
        self.extremes = (np.inf, -np.inf)

    def add(self, time: float, u: Array) -> None:
        least, greatest = extremes(self._system, u)
        if not np.isfinite(greatest - least):
            raise CaseError(f"The concentration overflows at t = {time:g}. Check the sign of c0.")
        self.extremes = min(self.extremes[0], least), max(self.extremes[1], greatest)
        self._columns["time"].append(time)
        for label, weights in reversed(self._weights.items()):
            self._columns[label].append(self._system.total(weights * u))
        if self._system.model.settings.probes:
            for name, values in self._probes({"u": self._system.function(u)}).items():
                self._columns[f"probe {name}"].append(values["u"])

    def curves(self) -> dict[str, dict[str, list[float]]]:
        return {"breakthrough": dict(self._columns)}

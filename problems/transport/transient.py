"""A run in time: its saved states, its breakthrough curves and its cumulative balance."""

import logging
import math
from functools import partial

import numpy as np
from dolfinx import fem

from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.probes import Probes
from problems.transport.carrier import Carrier
from problems.transport.membranes.coupling import settle
from problems.transport.membranes.osmosis import Osmosis
from problems.transport.mixture import Mixture
from problems.transport.settings import Time
from problems.transport.solution import Solution, extremes
from problems.transport.species.newton import State
from problems.transport.stepping import FluxCorrected, Sdirk2, Step
from problems.transport.system import Array
from solvers.core.report import SolverReport
from solvers.matrices.edges import Edges

_LOG = logging.getLogger(__name__)

_LARGE_COURANT_NUMBER = 4
_OSMOSIS_SLACK = 1e4  # times rtol: the error in a membrane's flux that a step may keep


def solve_in_time(
    mixture: Mixture, carrier: Carrier | None, osmosis: Osmosis | None, span: Time, probes: Probes
) -> Solution:
    """Collective."""
    context, step = mixture.context, span.end / span.steps
    values = [model.initial() for model in mixture.models]
    state = initial = mixture.levelled(values)
    if mixture.reactions:
        mixture.reactions.check(values)
    varying = carrier if carrier and carrier.varies else None
    march = _March(mixture, varying, osmosis, span, values)
    recorder = _Recorder(mixture, probes)
    recorder.add(0.0, state)

    saved = set(np.linspace(0, span.steps, min(span.frames, span.steps) + 1).round().astype(int))
    states: dict[float | None, list[Array]] = {0.0: values}
    velocities: dict[float | None, fem.Function] = {0.0: varying.at(0.0)} if varying else {}
    amounts = np.zeros((len(values), len(mixture.solutes[0].budget.labels) + 4))
    with context.stage("solve"):
        context.on_step(0, span.steps, 0.0)
        for number in range(1, span.steps + 1):
            time = span.end * number / span.steps
            steps = march(
                [s.compartments.levelled(u) for s, u in zip(mixture.systems, state, strict=True)], time
            )
            state = [one.end for one in steps]
            rates = np.array(
                [s.budget.rates(*one[1:]) for s, one in zip(mixture.solutes, steps, strict=True)]
            )
            amounts += step * rates
            recorder.add(time, state)
            context.on_step(number, span.steps, time)
            if number in saved:
                states[time] = mixture.whole(state)
                velocities |= {time: varying.at(time)} if varying else {}

    quantities = []
    for i, (_, system, budget) in enumerate(mixture.solutes):
        system.model.set_time(span.end)
        stored = system.total(system.capacity * system.compartments.change(initial[i], state[i]))
        totals = budget.summary(
            amounts[i], stored=stored, least=system.total(system.capacity * np.abs(values[i]))
        )
        last = budget.summary(rates[i], least=0.0) | {"mass_balance": totals.pop("mass_balance")}
        quantities.append(last | {"cumulative": totals | {"stored": stored}})
    shared = {"steps": span.steps, "courant": march.courant}
    return Solution(
        states=states,
        end=state,
        report=march.hardest,
        quantities=quantities,
        extremes=recorder.extremes,
        shared=shared | ({"outer_iterations": march.outer_iterations / span.steps} if osmosis else {}),
        curves={"breakthrough": recorder.columns()},
        velocities=velocities,
    )


class _March:
    """Takes the steps: in one flow, in a ``carrier`` that varies, or together with it by osmosis."""

    def __init__(
        self,
        mixture: Mixture,
        carrier: Carrier | None,
        osmosis: Osmosis | None,
        span: Time,
        initial: list[Array],
    ) -> None:
        self._mixture, self._carrier, self._osmosis, self._span = mixture, carrier, osmosis, span
        self._step, settings = span.end / span.steps, mixture.settings
        self._method = FluxCorrected if settings.scheme == "limiter" else Sdirk2
        self.courant, self.outer_iterations = 0.0, 0
        self.hardest = SolverReport(name=mixture.solver_name, converged=True, iterations=0, residual=0.0)
        rtol = min(_OSMOSIS_SLACK * settings.rtol, 1e-2)
        self._settle = partial(
            settle, rtol=rtol, max_iterations=settings.max_iterations, name=mixture.solver_name
        )
        if carrier is None:
            self._prepare()
        elif osmosis and carrier.starts_steady:
            self._settle(osmosis, carrier.start, lambda _: initial)
            mixture.update()
        self._earlier = osmosis.pressures if osmosis else None

    def __call__(self, start: State, end: float) -> list[Step]:
        """The step that ends at this time."""
        carrier, osmosis, time = self._carrier, self._osmosis, end - self._step

        def solve_flow(*, again: bool = True) -> None:
            if carrier:
                carrier.advance(time, end, again=again)
                self._mixture.update()
                with self._mixture.context.stage("assemble"):
                    self._prepare()

        def solve_solutes(_: float) -> list[Array]:
            steps[:] = self._advance(start, time)
            state = [one.end for one in steps]
            assert osmosis
            osmosis.expect(self._mixture.whole(state))
            return self._mixture.whole(self._advance.forecast(state, osmosis))

        steps: list[Step] = []
        if osmosis:
            self._earlier, expected = osmosis.pressures, 2 * osmosis.pressures - self._earlier
            osmosis.apply(expected)
        solve_flow(again=False)
        if osmosis:
            self.outer_iterations += self._settle(osmosis, solve_flow, solve_solutes).iterations
        else:
            steps = self._advance(start, time)
        reports = (*(solver.hardest for solver in self._advance.solvers), self.hardest)
        self.hardest = max(reports, key=lambda report: report.iterations)
        return steps

    def _prepare(self) -> None:
        self._advance = self._method(self._mixture, self._step)
        system = self._mixture.systems[0]
        edges, before = Edges(system.matrix), self.courant
        crossing = system.total(np.abs(edges.values - edges.transposed)) / 2
        self.courant = max(before, self._step * crossing / system.total(system.capacity))
        if before <= _LARGE_COURANT_NUMBER < self.courant:
            _LOG.warning(
                "The flow crosses about %.0f cells in a time step, which smears fronts. "
                "Raise time.steps to %d.",
                self.courant, self._span.steps * self.courant / 2,
            )  # fmt: skip


class _Recorder:
    """Notes at each step the concentration at the probes and, weighted by the flow, on each outlet."""

    def __init__(self, mixture: Mixture, probes: Probes) -> None:
        self._mixture, self._probes = mixture, probes
        self._rows: list[dict[str, float]] = []
        self.extremes = [(math.inf, -math.inf)] * len(mixture.solutes)

    def add(self, time: float, state: State) -> None:
        self._rows.append({"time": time})
        for i, ((name, system, budget), u) in enumerate(
            zip(self._mixture.solutes, self._mixture.whole(state), strict=True)
        ):
            least, greatest = extremes(system, u)
            if not np.isfinite(greatest - least):
                raise CaseError(f"The concentration overflows at t = {time:g}. Check the sign of c0.")
            self.extremes[i] = min(self.extremes[i][0], least), max(self.extremes[i][1], greatest)
            u = np.maximum(u, 0.0) if system.model.settings.bounded else u
            row = {label: system.total(weights * u) for label, weights in reversed(budget.outlets.items())}
            for crossing in system.exchange.crossings:
                if crossing.barrier.collects and (flow := system.total(crossing.flows)) > 0:
                    row[crossing.barrier.surface.group.label] = system.total(crossing.fluxes(u)) / flow
            row["domain mean"] = system.total(system.capacity / system.total(system.capacity) * u)
            if system.model.settings.probes:
                found = self._probes({"u": system.function(u)})
                row |= {f"probe {probe}": values["u"] for probe, values in found.items()}
            self._rows[-1] |= {f"{name}.{label}" if name else label: value for label, value in row.items()}

    def columns(self) -> dict[str, list[float]]:
        """A boundary has NaN while it is no outlet."""
        names = dict.fromkeys(name for row in reversed(self._rows) for name in row)
        return {name: [row.get(name, math.nan) for row in self._rows] for name in names}

"""Newton's method for species whose sources depend on their concentrations."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from problems.transport.compartments import Concentration
from problems.transport.equations import SLACK, Equations
from problems.transport.species.stack import Entries, StackedSolver
from problems.transport.system import Array
from solvers.core.errors import ConvergenceError
from solvers.core.garbage import collect_garbage
from solvers.core.report import SolverReport

type State = list[Concentration]

_LINEAR_RTOL = 1e-4
_KEEP_JACOBIAN = 0.1  # while each step leaves less than this of the residual
_ROUGHLY = 0.05  # of the residual, for a solve inside another iteration
_PATIENCE = 12  # steps without a new least residual
_PSEUDO_CHANGE = 0.2  # of a species' greatest concentration, in one pseudo-time step
_MOST_PSEUDO_STEPS = 300


class Term(Protocol):
    """Sources at the nodes, as a function of all species' nodal values."""

    def __call__(self, values: list[Array]) -> list[Array]: ...

    def derivatives(self, values: list[Array]) -> Iterator[Entries]: ...


class _Task(NamedTuple):
    loads: Sequence[Array]
    starts: Sequence[Concentration | None]
    final: bool


class _Point(NamedTuple):
    """An iterate and the sum of its scaled residuals.

    Each species' residuals sum to at most ``miss`` times what is allowed, and to at most ``leak`` times its
    largest flow.
    """

    state: State
    residuals: list[Array]
    norm: float
    miss: float
    leak: float


class _Move(NamedTuple):
    """Where a step ends, its greatest relative change, and whether it is lost in rounding at every node."""

    end: _Point
    change: float
    negligible: bool


class Newton:
    """Solves each species' ``equations`` with the ``terms`` added to their loads. Collective.

    The Jacobian is kept from step to step, and from solve to solve, while it works well. If full steps do
    not converge, or reach a negative steady state, implicit steps in pseudo-time lead towards a stable one.
    """

    def __init__(
        self, equations: Sequence[Equations], terms: Sequence[Term], scales: Sequence[float]
    ) -> None:
        self._equations, self._terms, self._scales = equations, terms, scales
        self._systems = [one.system for one in equations]
        self._comm, self._settings = self._systems[0].comm, self._systems[0].model.settings
        self._units = [
            s * abs(one.whole.getDiagonal()).sum() for s, one in zip(scales, equations, strict=True)
        ]
        self._solver: StackedSolver | None = None
        self._name = equations[0].report.name
        self.report = self.hardest = equations[0].report

    def sources(self, state: State) -> list[Array]:
        """The sum of the terms, for each species."""
        values = self._values(state)
        return [
            sum(parts[1:], parts[0]) for parts in zip(*(term(values) for term in self._terms), strict=True)
        ]

    def solve(
        self,
        state: State,
        loads: Sequence[Array],
        starts: State | None = None,
        *,
        rtol: float | None = None,
        check: bool = False,
    ) -> State:
        """As ``Equations.solve``. With an ``rtol``, a rough solution will do. Raises ``ConvergenceError``."""
        task = _Task(loads, starts or [None] * len(state), final=rtol is None)
        first = self._point([s.imposed(u) for s, u in zip(self._systems, state, strict=True)], task)
        norms = [first.norm]
        balanced = check or any(system.compartments.count > 1 for system in self._systems)
        end = self._full_steps(first, task, norms, balanced)
        if end is None or (task.final and starts is None and self._is_negative(end.state)):
            end = self._pseudo_steps(first, task, norms) or end
        history = tuple(norm / (first.norm or 1.0) for norm in norms)
        self.report = SolverReport(
            name=self._name,
            converged=bool(end),
            iterations=len(norms) - 1,
            residual=history[-1],
            history=history,
        )
        self.hardest = max(self.report, self.hardest, key=lambda report: report.iterations)
        if end is None:
            remedy = "Raise time.steps" if starts else "The case may have no steady state: try a [time] table"
            raise ConvergenceError(
                f"Newton's method for the species did not converge in {self.report.iterations} steps. "
                f"{remedy}, and check the signs and the units of the sources.",
                self.report,
            )
        return end.state

    def _full_steps(self, point: _Point, task: _Task, norms: list[float], balanced: bool) -> _Point | None:
        least_norm, least_miss, idle = math.inf, math.inf, 0
        goal = _ROUGHLY * point.norm
        for _ in range(self._settings.max_iterations):
            if not math.isfinite(point.norm) or idle > _PATIENCE:
                break
            fresh = self._solver is None
            if (step := self._step(point, task)) is None:
                break
            trial = step.end
            norms.append(trial.norm)
            rough = not task.final and trial.norm <= goal and (not balanced or trial.miss <= SLACK)
            # Close to the solution, only rounding keeps a fresh Jacobian from halving the residual.
            close = trial.miss <= SLACK or step.negligible
            stalled = trial.norm > 0.5 * point.norm and (fresh or trial.leak < 1e-2 * self._settings.rtol)
            if trial.miss <= 1 or rough or (close and stalled):
                return trial
            if not trial.norm < _KEEP_JACOBIAN * point.norm:
                self._solver = None
            if fresh or trial.norm < point.norm:
                point = trial
                idle = 0 if point.norm < least_norm or point.miss < 0.5 * least_miss else idle + 1
                least_norm, least_miss = min(least_norm, point.norm), min(least_miss, point.miss)
        return None

    def _pseudo_steps(self, point: _Point, task: _Task, norms: list[float]) -> _Point | None:
        """Steps as long as keep the change moderate, and in the direction of the residual."""
        rate = min(
            unit / s.total(s.capacity) / scale
            for s, unit, scale in zip(self._systems, self._units, self._scales, strict=True)
        )
        slowest = 1e-12 * rate
        for _ in range(min(self._settings.max_iterations, _MOST_PSEUDO_STEPS)):
            if not math.isfinite(point.norm) or point.miss <= 1:
                break
            self._solver = None
            trial, change, negligible = self._step(point, task, rate) or (point, math.inf, False)
            if not (math.isfinite(trial.norm) and change < 5 * _PSEUDO_CHANGE):
                rate *= 10
                continue
            stalled = (trial.miss <= SLACK and change < self._settings.rtol) or (
                negligible and rate < slowest
            )
            point, rate = trial, rate * max(change / _PSEUDO_CHANGE, 0.25)
            norms.append(point.norm)
            if stalled:
                return point
        self._solver = None
        return point if point.miss <= 1 else None

    def _step(self, point: _Point, task: _Task, rate: float = 0.0) -> _Move | None:
        """None if there is no step, or if one in pseudo-time at this ``rate`` goes against the residual."""
        values = self._values(point.state)
        try:
            self._solver = self._solver or self._linearise(values, rate)
            corrections = self._solver.corrections(point.residuals, _LINEAR_RTOL)
        except ConvergenceError:
            self._solver = None
            return None
        self._name = self._solver.last.name
        sizes = np.array([[np.abs(a).max(initial=0.0) for a in arrays] for arrays in (corrections, values)])
        self._comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        change = (sizes[0] / np.maximum(sizes[1], self._scales)).max()
        pushes = zip(corrections, point.residuals, self._scales, self._units, strict=True)
        if not np.isfinite(change) or (
            rate and self._comm.allreduce(sum(c @ r / s / u for c, r, s, u in pushes)) < 0
        ):
            return None
        state = [one.plus(u, c) for one, u, c in zip(self._equations, point.state, corrections, strict=True)]
        felt = zip(corrections, values, self._scales, strict=True)
        count = sum(np.count_nonzero(np.abs(c) > 1e-10 * np.abs(u) + 1e-16 * scale) for c, u, scale in felt)
        return _Move(self._point(state, task), change, negligible=not self._comm.allreduce(count))

    def _is_negative(self, state: State) -> bool:
        pairs = zip(self._values(state), self._scales, strict=True)
        return bool(self._comm.allreduce(sum(np.count_nonzero(u < -1e-2 * scale) for u, scale in pairs)))

    def _linearise(self, values: list[Array], rate: float) -> StackedSolver:
        collect_garbage(self._comm)
        derivatives = [term.derivatives(values) for term in self._terms]
        if rate:
            derivatives.append(self._storage(rate))
        blocks = [one.whole for one in self._equations]
        return StackedSolver(self._systems, self._name, blocks, itertools.chain(*derivatives), self._scales)

    def _storage(self, rate: float) -> Iterator[Entries]:
        for i, system in enumerate(self._systems):
            own = np.arange(*system.matrix.getOwnershipRange())
            yield Entries(i, i, own, own, -rate * system.capacity)

    def _point(self, state: State, task: _Task) -> _Point:
        with np.errstate(all="ignore"):
            parts = zip(self._equations, state, task.loads, self.sources(state), task.starts, strict=True)
            found = [
                one.imbalance(u, load + source, start, final=task.final, slack=1.0)
                for one, u, load, source, start in parts
            ]
            norm = sum(one.loss / unit for one, unit in zip(found, self._units, strict=True))
            miss = np.max([np.float64(one.loss) / one.allowed for one in found])
            leak = max(one.loss and np.float64(one.loss) / one.flows.max() for one in found)
        return _Point(state, [one.residual for one in found], norm, float(miss), float(leak))

    def _values(self, state: State) -> list[Array]:
        return [system.compartments.whole(u) for system, u in zip(self._systems, state, strict=True)]

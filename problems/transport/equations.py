"""Linear equations for the concentration, solved until the smallest flow of solute is accurate.

A residual is solute that appears from nowhere, and all of it may leave by the smallest stream. So the sum of
the residuals is held against the least of the flows through the compartments and the boundaries.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from problems.transport.budget import Budget
from problems.transport.compartments import Concentration
from problems.transport.recipes import LinearSolver
from problems.transport.system import Array, System
from solvers.core.errors import ConvergenceError
from solvers.core.report import SolverReport

SLACK = 1e3
"""The residuals' sum may be so many times ``rtol`` of the smallest flow."""
NEGLIGIBLE = 1e-18
"""A flow or a concentration below this fraction of the largest counts as none."""

_ROUNDING = 16 * float(np.finfo(float).eps)
_AT_REST = 1e-11  # of the concentration: a smaller difference to the neighbours counts as none
_DEEPEST = 1e-6  # the most that one correction is asked to reduce the residual
_CORRECTIONS, _PATIENCE = 40, 4


class Storage(NamedTuple):
    """The time derivative in an implicit ``step``: its action on a change, and the operator with it added."""

    step: float
    times: Callable[[Array], Array]
    added: PETSc.Mat


class Imbalance(NamedTuple):
    """The residual beyond rounding, its sum, what that may be, and the flow through each compartment."""

    residual: Array
    loss: float
    allowed: float
    flows: Array


class Equations:
    """``storage(u - start) + matrix u = load``. All methods are collective.

    ``matrix`` has the pattern and the row sums of the system's, and ``whole`` is the whole left side.
    ``form()`` is its form, for the Schwarz methods. ``report`` is that of the latest solve, with its
    corrections.
    """

    def __init__(
        self,
        system: System,
        budget: Budget,
        matrix: PETSc.Mat,
        solver_name: str,
        form: Callable[[], ufl.Form | fem.Form],
        storage: Storage | None = None,
    ) -> None:
        self.system, self._budget, self._parts = system, budget, system.compartments
        self._matrix, self._form, self._storage = matrix, form, storage
        self.whole = storage.added if storage else matrix
        self._cut = matrix.getValuesCSR()[2][self._parts.cut] if self._parts.count > 1 else np.empty(0)
        self.report = SolverReport(name=solver_name, converged=True, iterations=0, residual=0.0)

    @cached_property
    def solver(self) -> LinearSolver:
        """The inverse of the whole left side."""
        step = self._storage.step if self._storage else None
        return LinearSolver(self.system, self.report.name, self.whole, self._form, step=step)

    def times(self, u: Concentration) -> Array:
        """``matrix u``. The levels act through their differences, so that they cause no rounding."""
        product = self.system.times(self._matrix, u.rest)
        if u.levels.any():
            product += self._parts.at_nodes(self._cut * self._parts.jumps(u.levels))
            product += self.system.row_sums * u.levels[self._parts.of]
        return product

    def residual(self, u: Concentration, load: Array, start: Concentration | None = None) -> Array:
        """At the fixed nodes it is the solute that leaves there."""
        return load - self.times(u) - self._stored(u, start)

    def solve(
        self,
        u: Concentration,
        load: Array,
        start: Concentration | None = None,
        *,
        guess: Array | None = None,
        rtol: float | None = None,
        check: bool = False,
    ) -> Concentration:
        """The solution, found from ``u``. A mesh of one compartment has its balance checked only on request.

        Raises ``ConvergenceError`` if the balance cannot be closed.
        """
        system, several = self.system, self._parts.count > 1
        u = system.imposed(u)
        correction = self.solver(self.residual(u, load, start), guess, rtol=rtol, rough=several)
        self.report = self.solver.last
        if not (several or check):
            return u._replace(rest=u.rest + correction)
        u = self.plus(u, correction)
        losses: list[float] = []
        while True:
            residual, loss, allowed, flows = self.imbalance(u, load, start, final=rtol is None)
            losses.append(loss)
            if loss <= allowed:
                self.report = replace(self.report, converged=True)
                return u
            recent, earlier = losses[-_PATIENCE:], losses[:-_PATIENCE]
            if len(losses) > _CORRECTIONS or (earlier and not min(recent) < 0.5 * earlier[-1]):
                raise self._failure(self._parts.sums(np.abs(residual)) / flows)
            reduction = min(max(0.1 * allowed / loss, _DEEPEST), 0.01)
            u = self.plus(u, self.solver(residual, rtol=reduction, rough=True))
            self.report = self.report.then(self.solver.last)

    def imbalance(
        self, u: Concentration, load: Array, start: Concentration | None, *, final: bool, slack: float = SLACK
    ) -> Imbalance:
        """How far ``u`` is from solving. A ``final`` solution also balances to ``rtol`` of each permeate."""
        system = self.system
        residual, stored = self.residual(u, load, start), self._stored(u, start)
        flows = self._flows(u, residual, load, stored)
        allowed = self._allowed(u, residual, flows, slack, final)
        residual[system.fixed] = 0.0
        if system.total(np.abs(residual)) > allowed:
            # Rounding cannot be removed, and would keep the solver from what can.
            residual[np.abs(residual) <= self._rounding(u, load, start)] = 0.0
        return Imbalance(residual, system.total(np.abs(residual)), allowed, flows)

    def require_determined(self, u: Concentration, load: Array) -> None:
        """Raise ``ConvergenceError`` if rounding in a compartment outweighs what sets its steady level."""
        system, parts = self.system, self._parts
        if parts.count > 1:
            ties = self._conductance.copy()
            ties[system.fixed] = np.abs(self._matrix.getDiagonal().array[system.fixed])
            size = parts.maxima(np.abs(parts.whole(u)))
            # The roundings have random signs.
            doubt = np.sqrt(parts.sums(self._rounding(u, load) ** 2)) / 16
            doubt /= np.maximum(parts.sums(ties) * size, np.finfo(float).tiny)
            if doubt.max() > max(SLACK * system.model.settings.rtol, 1e-5):
                raise self._failure(doubt)

    def plus(self, u: Concentration, correction: Array) -> Concentration:
        """``u`` with a correction."""
        return self.system.imposed(self._parts.levelled(u._replace(rest=u.rest + correction)))

    def _stored(self, u: Concentration, start: Concentration | None) -> Array | float:
        return self._storage.times(self._parts.change(start, u)) if self._storage and start else 0.0

    def _allowed(self, u: Concentration, residual: Array, flows: Array, slack: float, final: bool) -> float:
        """What the residuals may sum to. In time, a boundary has no flow until the solute arrives."""
        system = self.system
        if not self._storage:
            flows = np.r_[flows, self._budget.streams(self._parts.whole(u), residual[system.fixed])]
        least = slack * float(max(flows.min(), NEGLIGIBLE * flows.max()))
        for crossing in system.exchange.crossings if final and not self._storage else ():
            permeate = system.total(np.abs(crossing.fluxes(u.rest, u.levels[self._parts.of])))
            least = min(least, max(0.1 * permeate, NEGLIGIBLE * flows.max())) if permeate else least
        return max(system.model.settings.rtol * least, float(np.finfo(float).tiny))

    def _flows(self, u: Concentration, residual: Array, load: Array, stored: Array | float) -> Array:
        """The solute that passes through each compartment, beyond what its level alone would carry."""
        system, parts = self.system, self._parts
        whole, held = parts.whole(u), residual[system.fixed]
        if parts.count == 1 and not u.levels.any():
            return np.array([self._budget.turnover(whole, held, load)])
        terms = np.abs(load - system.row_sums * whole) + np.abs(stored)
        terms += parts.at_nodes(np.abs(self._cut * parts.drops(u)))
        terms += _AT_REST * self._conductance * np.abs(whole)
        terms[system.fixed] += np.abs(held)
        return np.maximum(parts.sums(terms) / 2, np.finfo(float).tiny)

    def _rounding(self, u: Concentration, load: Array, start: Concentration | None = None) -> Array:
        """A bound on the rounding error of each residual."""
        terms = self.system.times(self._magnitudes, np.abs(u.rest)) + np.abs(load)
        if self._storage and start:
            terms += np.abs(
                self._storage.times(np.abs(start.rest) + np.abs(u.levels - start.levels)[self._parts.of])
            )
        if u.levels.any():
            terms += self._parts.at_nodes(np.abs(self._cut * self._parts.jumps(u.levels)))
            terms += np.abs(self.system.row_sums * u.levels[self._parts.of])
        return _ROUNDING * terms

    @cached_property
    def _conductance(self) -> Array:
        """How strongly each node is tied to the world outside its compartment."""
        return self._parts.at_nodes(np.abs(self._cut)) + np.abs(self.system.row_sums)

    @cached_property
    def _magnitudes(self) -> PETSc.Mat:
        starts, columns, values = self.whole.getValuesCSR()
        csr = (starts, columns, np.abs(values))
        return PETSc.Mat().createAIJ(self._matrix.getSizes(), csr=csr, comm=self._matrix.comm)

    def _failure(self, errors: Array) -> ConvergenceError:
        """``errors`` has an entry for each compartment."""
        system, worst = self.system, int(np.nan_to_num(errors, nan=np.inf).argmax())
        points = system.points[self._parts.of == worst]
        _, place = system.comm.allreduce((len(points), points[len(points) // 2 :][:1].tolist()), op=MPI.MAX)
        name = self.report.name
        remedy = "Lower the contrast in nu" if name == "direct" else "Try --solver direct"
        return ConvergenceError(
            f"The solver '{name}' cannot balance the solute in the compartment around "
            f"({', '.join(f'{x:.4g}' for x in place[0])}): what passes through it is too small beside the "
            f"exchange within it or next to it. {remedy}, or loosen --rtol.",
            replace(self.report, converged=False),
        )

"""A case's solutes together. A list with an entry for each of them is the common currency here."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from meshes.errors import MeshError
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.transport.budget import Budget
from problems.transport.compartments import Concentration
from problems.transport.equations import Equations
from problems.transport.model import Model
from problems.transport.recipes import choose_solver
from problems.transport.species.newton import Newton, State, Term
from problems.transport.species.reactions import Reactions
from problems.transport.system import Array, System
from solvers.core.garbage import collect_garbage
from solvers.core.report import SolverReport

_SAMPLED_TIMES = 33


@contextmanager
def about(name: str) -> Iterator[None]:
    """Say which species an error in the input concerns. An unnamed solute has an empty name."""
    try:
        yield
    except (CaseError, MeshError) as error:
        if not name:
            raise
        raise type(error)(f"species.{name}: {error}") from None


class Solute(NamedTuple):
    """One solute's equations and its balance."""

    name: str
    system: System
    budget: Budget


class Separate:
    """Solves equations that nothing couples, with the interface of ``Newton``. Collective."""

    def __init__(self, equations: Sequence[Equations]) -> None:
        self._equations = equations

    @property
    def report(self) -> SolverReport:
        """That of the latest solve, for the solute that took the most iterations."""
        return max((one.report for one in self._equations), key=lambda report: report.iterations)

    @property
    def hardest(self) -> SolverReport:
        """That of the linear solve that took the most iterations."""
        return max((one.solver.report for one in self._equations), key=lambda report: report.iterations)

    def sources(self, state: State) -> list[Array]:
        """Zeros."""
        return [np.zeros_like(u.rest) for u in state]

    def solve(
        self,
        state: State,
        loads: Sequence[Array],
        starts: State | None = None,
        *,
        rtol: float | None = None,
        check: bool = False,
    ) -> State:
        """``Equations.solve`` for each solute."""
        befores: Sequence[Concentration | None] = starts or [None] * len(state)
        parts = zip(self._equations, state, loads, befores, strict=True)
        return [one.solve(u, load, start, rtol=rtol, check=check) for one, u, load, start in parts]


class Mixture:
    """The assembled solutes, and the ``reactions`` between them if there are any. Collective.

    ``scales`` are their typical concentrations. ``relief`` counts how often the steady limiter has stalled.
    """

    def __init__(self, models: Mapping[str, Model], context: Context) -> None:
        self.context, self.models, self.solutes = context, list(models.values()), list[Solute]()
        for name, model in models.items():
            with about(name), context.stage("assemble"):
                system = System(model, context)
                with context.stage("results"):
                    self.solutes.append(Solute(name, system, Budget(system)))
        self.systems = [solute.system for solute in self.solutes]
        self.settings, self.comm = self.models[0].settings, self.systems[0].comm
        self.unknowns = sum(system.matrix.getSize()[0] for system in self.systems)

        self.scales, least = typical_concentrations(self.models)
        self.reactions, self.relief = None, 0
        if any(model.reacts for model in self.models):
            with context.stage("assemble"):
                self.reactions = Reactions(list(models), self.models, least)
        together = self.unknowns if self.reactions else max(s.matrix.getSize()[0] for s in self.systems)
        self.solver_name = choose_solver(self.settings, together, self.models[0].domain.dim)

    def update(self) -> None:
        """Assemble again, for the velocity as it is now."""
        collect_garbage(self.comm)
        with self.context.stage("assemble"):
            for _, system, budget in self.solutes:
                system.update()
                budget.update()
            if self.reactions:
                self.reactions.update()

    def solver(self, equations: Sequence[Equations], *terms: Term) -> Newton | Separate:
        """The solver of each solute's equations, with the reactions and these further terms."""
        terms = (self.reactions, *terms) if self.reactions else terms
        return Newton(equations, terms, self.scales) if terms else Separate(equations)

    def whole(self, state: State) -> list[Array]:
        """The nodal values."""
        return [system.compartments.whole(u) for system, u in zip(self.systems, state, strict=True)]

    def levelled(self, values: Sequence[Array]) -> State:
        """The state with these nodal values."""
        parts = (system.compartments for system in self.systems)
        return [part.levelled(part.plain(u)) for part, u in zip(parts, values, strict=True)]


def typical_concentrations(models: Sequence[Model]) -> tuple[list[float], list[float]]:
    """For each solute a likely one, and a cautious one: what only reactions make may be far fainter."""
    given = [_greatest_given(model) if model.settings.species else 1.0 for model in models]
    others = max(given) or 1.0
    return [value or others for value in given], [value or 1e-6 * others for value in given]


def _greatest_given(model: Model) -> float:
    """The greatest concentration that the case gives, on a boundary or at the start. Collective."""
    scope, span, greatest = model.scope, model.settings.time, 0.0
    data = [(p.value, p.facets) for p in model.boundaries.patches if p.kind in ("value", "inflow")]
    data += [(b.behind, b.surface.facets) for b in model.barriers.values() if b.behind]
    placed = [(value, scope.points(facets=facets)) for value, facets in data]
    if span:
        greatest = np.abs(model.initial()).max(initial=0.0)
    for time in np.linspace(span.end, 0, _SAMPLED_TIMES) if span else [0.0]:
        if scope.time is not None:
            scope.time.value = time
        for value, points in placed:
            values = np.abs(scope.evaluate(value, points))
            greatest = values.max(initial=greatest, where=np.isfinite(values))
    return model.mesh.comm.allreduce(float(greatest), op=MPI.MAX)

"""Transport of solutes, from settings to result."""

import logging
from contextlib import ExitStack

import numpy as np
from dolfinx import fem

from meshes.domain import Domain
from problems.toolkit.case.context import Context
from problems.toolkit.case.memory import warn_if_too_large
from problems.toolkit.case.result import Result
from problems.toolkit.fem.domain import furnish, load_domain
from problems.toolkit.fem.places import with_places
from problems.toolkit.fem.probes import Probes
from problems.transport.carrier import Carrier
from problems.transport.checks import require_unique_solution, warn_of_leaky_flow, warn_of_open_inflow
from problems.transport.measures import Measures
from problems.transport.membranes.osmosis import Osmosis
from problems.transport.membranes.surfaces import find_surfaces
from problems.transport.mixture import Mixture, about, typical_concentrations
from problems.transport.model import Model
from problems.transport.results import collect
from problems.transport.settings import CaseSettings
from problems.transport.steady import solve_steady
from problems.transport.transient import solve_in_time
from solvers.core.garbage import collect_garbage

_LOG = logging.getLogger(__name__)

_BYTES_PER_CELL = {2: (300, 1800), 3: (200, 2500)}  # for a solute with multigrid, by dimension and degree


def solve(settings: CaseSettings, context: Context) -> Result:
    """Solve a case. Collective."""
    with ExitStack() as options:
        carrier = Carrier(settings, settings.flow, context, options) if settings.flow else None
        domain = (
            furnish(carrier.flow.domain, settings, context) if carrier else load_domain(settings, context)
        )
        warn_if_too_large(needed_bytes(settings, domain), domain.comm)
        probes, flow = Probes(domain.mesh, settings.probes), None
        with context.stage("assemble"):
            models = build_models(settings, domain, carrier.velocity if carrier else None)
            osmosis = _osmosis(settings, carrier, models)
        if carrier:
            carrier.start()
        if carrier and not (carrier.varies or osmosis):  # the flow is final, and its solver can go
            flow, carrier = carrier.flow.result(), None
            options.close()
            collect_garbage(domain.comm)
        mixture = Mixture(models, context)
        with context.stage("results"):
            _check(mixture)
            if carrier is None:
                _warn_of_flow(mixture)

        with context.stage("assemble"):
            if settings.time is None:
                solution = solve_steady(mixture, carrier, osmosis)
            else:
                solution = solve_in_time(mixture, carrier, osmosis, settings.time, probes)
        with context.stage("results"):
            if carrier:
                flow = carrier.flow.result()
                _warn_of_flow(mixture)
            return collect(mixture, solution, flow, probes)


def build_models(settings: CaseSettings, domain: Domain, velocity: fem.Function | None) -> dict[str, Model]:
    """Each solute's model, by name. ``velocity`` is that of the case's flow. Collective."""
    for name, species in settings.species.items():
        with about(name):
            tables = {key: getattr(species, key) for key in ("regions", "boundaries", "membranes")}
            domain = with_places(domain, settings.model_copy(update=tables))
    for key in ("nu", "c0", "source"):
        if key in settings.model_fields_set and {
            getattr(s, key) is None for s in settings.species.values()
        } == {False}:
            _LOG.warning("'%s' has no effect: every species has its own. Set species.NAME.%s.", key, key)
    solutes, models = settings.solutes, {}
    names = [
        *(settings.flow.membranes if settings.flow else ()),
        *(n for s in solutes.values() for n in s.membranes),
    ]
    surfaces = find_surfaces(domain, names, Measures(domain, settings.revolved), settings.degree)
    for name, solute in solutes.items():
        with about(name):
            models[name] = Model(domain, solute, velocity, surfaces)
    return models


def needed_bytes(settings: CaseSettings, domain: Domain) -> float:
    """An estimate of the memory of a solve with multigrid."""
    cells = domain.mesh.topology.index_map(domain.dim).size_global
    # Species also have the limiter, and their reactions on each cell.
    return cells * _BYTES_PER_CELL[domain.dim][settings.degree - 1] * (4 * len(settings.species) or 1)


def _check(mixture: Mixture) -> None:
    settings, reactions = mixture.settings, mixture.reactions
    for index, (name, system, budget) in enumerate(() if settings.time else mixture.solutes):
        with about(name):
            require_unique_solution(
                system, budget, reactions.reacting(index) if reactions else np.zeros(system.size)
            )
    if settings.degree == 2 and settings.stabilisation == "auto" and (settings.flow or settings.species):
        _LOG.warning("Degree 2 uses SUPG, which overshoots at sharp fronts. Degree 1 keeps the bounds.")


def _warn_of_flow(mixture: Mixture) -> None:
    for solute in mixture.solutes:
        warn_of_open_inflow(*solute)
    warn_of_leaky_flow(mixture.systems[0])


def _osmosis(settings: CaseSettings, carrier: Carrier | None, models: dict[str, Model]) -> Osmosis | None:
    """The coupling, if there is one. The flow starts with the pressure of the initial state or the feed."""
    if carrier is None or settings.osmotic_pressure is None:
        return None
    scales = typical_concentrations(list(models.values()))[0]
    osmosis = Osmosis(settings, carrier.flow, models, scales)
    if settings.time:
        osmosis.guess([model.initial() for model in models.values()])
    else:
        osmosis.guess(
            [np.full(len(model.points), c) for model, c in zip(models.values(), scales, strict=True)]
        )
    return osmosis

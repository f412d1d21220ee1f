"""From a solution to the summary's quantities and the fields."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem

from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.result import Fields, Grid, Result
from problems.toolkit.fem.cut_space import broken
from problems.toolkit.fem.groups import region_field
from problems.toolkit.fem.integrals import error_norm
from problems.toolkit.fem.probes import Probes
from problems.transport.equations import SLACK
from problems.transport.membranes.report import describe_membranes
from problems.transport.mixture import Mixture
from problems.transport.model import Model
from problems.transport.solution import Solution
from problems.transport.system import Array, System

if TYPE_CHECKING:
    from problems.darcy_stokes.results import DarcyStokesResult

_LOG = logging.getLogger(__name__)


def collect(mixture: Mixture, solution: Solution, flow: DarcyStokesResult | None, probes: Probes) -> Result:
    """An unnamed solute's quantities are the summary's own; a species has its under its name. Collective."""
    settings, domain = mixture.settings, mixture.models[0].domain
    if mixture.reactions:
        mixture.reactions.warn_of_shortage(mixture.whole(solution.end))
    each = {
        solute.name: _quantities(mixture, solution, i, probes) for i, solute in enumerate(mixture.solutes)
    }
    quantities = ({"species": each} if settings.species else each[""]) | solution.shared
    quantities["stabilisation"] = settings.scheme
    if flow:
        keys = flow.quantities if settings.species or settings.membranes else ("flux", "mass_balance")
        quantities["flow"] = {"unknowns": flow.unknowns, "iterations": flow.solver.iterations} | {
            key: flow.quantities[key] for key in keys
        }
    regions = {group.number: group.label for group in domain.regions}
    return Result(
        unknowns=mixture.unknowns,
        solver=solution.report,
        quantities=quantities,
        grids={
            "solution": Grid(
                mesh=domain.mesh, frames=lambda: _frames(mixture, solution, flow), regions=regions
            )
        },
        curves=solution.curves,
        boundaries=describe_boundaries({solute.name: solute.system.model for solute in mixture.solutes}),
    )


def describe_boundaries(models: dict[str, Model]) -> dict[str, str]:
    """What each boundary got, in words. Species that got the same share a phrase. Collective."""
    phrases: dict[str, dict[str, list[str]]] = {}
    for name, model in models.items():
        for label, text in model.boundaries.describe().items():
            phrases.setdefault(label, {}).setdefault(text, []).append(name)
    return {
        label: "; ".join(
            f"{', '.join(names)}: {text}" if len(texts) > 1 else text for text, names in texts.items()
        )
        for label, texts in phrases.items()
    }


def _quantities(mixture: Mixture, solution: Solution, index: int, probes: Probes) -> dict[str, Any]:
    name, system, _ = mixture.solutes[index]
    model, (least, greatest) = system.model, solution.extremes[index]
    if name:
        _check_sign(name, model, least, max(greatest, 1e-6 * mixture.scales[index]))
    concentration = _function(system, name, list(solution.states.values())[-1][index])
    quantities: dict[str, Any] = solution.quantities[index] | {
        "minimum": max(least, 0.0) if model.settings.bounded else least,
        "maximum": greatest,
        "probes": probes({"concentration": concentration}),
    }
    if model.surfaces and (name or model.barriers):
        quantities["membranes"] = found = describe_membranes(name, system, solution.end[index])
        quantities["flux"] = {label: one.pop("flux") for label, one in found.items()} | quantities["flux"]
    if model.exact is not None:
        dx = model.measures(ufl.dx(domain=model.mesh, degree=2 * model.settings.degree + 4))
        quantities["errors"] = {
            f"concentration_{norm}": error_norm(concentration, model.exact, norm, mixture.context, dx=dx)
            for norm in ("L2", "H1")
        }
    return quantities


def _check_sign(name: str, model: Model, least: float, greatest: float) -> None:
    if least >= -max(SLACK * model.settings.rtol, 1e-5) * greatest:
        return
    if model.settings.bounded:
        raise CaseError(
            f"species.{name} falls to {least:.3g}, but a concentration cannot be negative. Check that its "
            "boundary and initial values are not, and that no 'flux' or 'c0' takes out more than arrives."
        )
    _LOG.warning("species.%s undershoots to %.3g. The limiter, at degree 1, keeps it from that.", name, least)


def _function(system: System, name: str, u: Array) -> fem.Function:
    """What is left below zero under the limiter is the solver's error."""
    return system.function(
        np.maximum(u, 0.0) if system.model.settings.bounded else u, name or "concentration"
    )


def _frames(
    mixture: Mixture, solution: Solution, flow: DarcyStokesResult | None
) -> Iterator[tuple[float | None, Fields]]:
    model = mixture.models[0]
    steady = {"velocity": _velocity(model), **region_field(model.domain)}
    if flow and mixture.settings.species and not solution.velocities:
        steady["pressure"] = flow.pressure
    for time, values in solution.states.items():
        fields = {}
        for (name, system, _), u in zip(mixture.solutes, values, strict=True):
            function = _function(system, name, u)
            jumps = any(not barrier.surface.exterior for barrier in system.model.barriers.values())
            fields[function.name] = broken(function) if jumps else function
        yield time, fields | steady | ({"velocity": solution.velocities[time]} if solution.velocities else {})


def _velocity(model: Model) -> fem.Function:
    if model.flow is not None:
        return model.flow
    parts = model.coefficients.parts("velocity")
    family = "Lagrange" if len(parts) == 1 else "DG"
    velocity = fem.Function(
        fem.functionspace(model.mesh, (family, model.settings.degree, (model.domain.dim,)))
    )
    for _, value, cells in parts:
        velocity.interpolate(lambda x, value=value: model.scope.evaluate(value, x), cells)
    return velocity

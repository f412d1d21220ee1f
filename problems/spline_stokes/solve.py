"""Solve a case on the first rank's threads."""

import logging
from collections.abc import Mapping
from dataclasses import replace

from meshes.collective import while_others_sleep
from problems.spline_stokes import costs, recipes
from problems.spline_stokes.output import SampledGrids
from problems.spline_stokes.results import Flow, describe_walls, summarise
from problems.spline_stokes.settings import CaseSettings
from problems.spline_stokes.system import create_spaces, discretise
from problems.toolkit.case.context import Context
from problems.toolkit.case.result import Grid, Result
from solvers.papers.hyper_power.threads import thread_count

_log = logging.getLogger(__name__)


def solve(settings: CaseSettings, context: Context) -> Result:
    """Collective. Every rank gets the same report and quantities; only the first gets the grid."""
    comm = context.comm
    if comm.size > 1:
        _log.warning(
            "spline_stokes runs in one process with threads: the first rank solves and the others wait. "
            "The result is the same without mpiexec."
        )
    grids: dict[str, Mapping[str, Grid]] = {}

    def solve_here() -> tuple[Result, dict[str, float]]:
        result = _solve(settings, context)
        grids["here"] = result.grids
        return replace(result, grids={}), context.seconds

    result, seconds = while_others_sleep(comm, solve_here)
    context.seconds.update(seconds)
    return replace(result, grids=grids.get("here", {}))


def _solve(settings: CaseSettings, context: Context) -> Result:
    spaces, updates = create_spaces(settings), settings.updates
    if updates is None and not settings.by_schur_cg:
        updates = costs.best_updates(spaces, settings)
    costs.check_memory(spaces, settings, updates)
    operator = "quadrature" if settings.by_quadrature else "kronecker"
    method = "CG on the pressure" if updates is None else f"MINRES with {updates} hyper-power update(s)"
    _log.info(
        "%s cells of degree %d: %s and the %s operator, on %d thread(s).",
        " x ".join(map(str, settings.cells)), settings.degree, method, operator, thread_count(),
    )  # fmt: skip

    with context.stage("assemble"):
        system = discretise(settings)
    with context.stage("setup"):
        modal = system.diagonalise()
        system, background = system.without_weight(modal) if settings.force else (system, 0.0)
    if updates is None:
        solution, report = recipes.schur_cg(system, modal, settings, context)
    else:
        solution, report = recipes.hyper_power(system, modal, updates, settings, context)
    with context.stage("results"):
        solution[spaces.velocity_size :] += background
        flow = Flow.from_solution(spaces, solution)
        choices = {"cells": list(settings.cells), "operator": operator, "penalty": system.penalty}
        quantities = summarise(flow, settings) | choices | ({} if updates is None else {"updates": updates})
    viscosity = replace(system.viscosity, positive=False) if settings.viscosity_varies else None
    return Result(
        unknowns=spaces.size,
        solver=report,
        quantities=quantities,
        grids=SampledGrids(flow, viscosity, settings.output_cells),
        boundaries=describe_walls(settings),
    )

"""Darcy-Stokes flow, from settings to result."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from meshes.domain import Domain
from problems.darcy_stokes.model import Model, build_model
from problems.darcy_stokes.recipes import solve_with
from problems.darcy_stokes.results import DarcyStokesResult, collect
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.system import Solution
from problems.toolkit.case.context import Context
from problems.toolkit.case.fallback import with_fallback
from problems.toolkit.case.memory import available_bytes, warn_if_too_large
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.probes import Probes
from solvers.core.report import Control, SolverReport

_LOG = logging.getLogger(__name__)

_STALLED = 300  # iterations: twice what the hardest tested case needs
_STRETCHED = 8  # a triangle's length over its height


def solve(settings: CaseSettings, context: Context) -> DarcyStokesResult:
    """Solve a case. Collective."""
    domain = load_domain(settings, context)
    name = "multilevel" if settings.solver == "auto" else settings.solver
    remedy = "Use a coarser mesh or a lower degree" + ("." if name == "multilevel" else ", or --solver auto.")
    warn_if_too_large(needed_bytes(settings, domain), domain.comm, remedy=remedy)
    with context.stage("mesh"):
        probes = Probes(domain.mesh, settings.probes)
    with context.stage("assemble"):
        model = build_model(domain, settings, context)
    _mention_rest(model)
    run = partial(solve_with, model=model, context=context, rational_tol=settings.rational_tol)
    if settings.solver == "auto":
        solution, report = _solve_automatically(run, model, domain, context.control(settings))
    else:
        solution, report = run(name, control=context.control(settings))
    with context.stage("results"):
        return collect(domain, model, solution, probes, report, settings.exact, context)


def _mention_rest(model: Model) -> None:
    driven = model.known.any() or model.sources.any() or any(model.load(side).any() for side in (False, True))
    if not model.spaces.mesh.comm.allreduce(
        bool(driven or any(part.weight.any() for part in model.medium.parts))
    ):
        _LOG.warning("Nothing drives this flow. Give a boundary a pressure, a velocity or a flow rate.")


def _solve_automatically(
    run: Callable[..., tuple[Solution, SolverReport]], model: Model, domain: Domain, control: Control
) -> tuple[Solution, SolverReport]:
    """``multilevel``; and ``direct`` if that is or would be slow, and the factors fit."""
    fits = _memory("direct", domain, model.spaces.degree) < available_bytes(domain.comm)
    if fits and domain.dim == 2 and _stretched_share(model) > 0.01:
        _LOG.info("The mesh has stretched cells, on which 'direct' is faster than 'multilevel'.")
        return run("direct", control=control)
    if not fits or control.max_iterations <= _STALLED:
        return run("multilevel", control=control)
    controls = {"multilevel": replace(control, max_iterations=_STALLED), "direct": control}
    return with_fallback(lambda name: run(name, control=controls[name]), "multilevel")


def _stretched_share(model: Model) -> float:
    cells = model.spaces.mesh.topology.index_map(2)
    owned = np.arange(cells.size_local, dtype=np.int32)
    aspects = model.spaces.mesh.h(2, owned) ** 2 / (2 * model.spaces.basis.volumes[owned])
    return model.spaces.mesh.comm.allreduce(np.count_nonzero(aspects > _STRETCHED)) / cells.size_global


def needed_bytes(settings: CaseSettings, domain: Domain) -> float:
    """An estimate of a solve's memory. ``auto`` factorises only if that fits."""
    return _memory("multilevel" if settings.solver == "auto" else settings.solver, domain, settings.degree)


def _memory(solver: str, domain: Domain, degree: int) -> float:
    """Peak bytes, fitted to runs on uniform grids."""
    dim = domain.dim
    per_cell = {2: (4, 10.5, 19), 3: (7.3, 22, 50)}[dim][degree - 1]
    unknowns = per_cell * domain.mesh.topology.index_map(dim).size_global
    if solver == "multilevel":
        return unknowns * {2: (1000, 1100, 1300), 3: (1300, 1900, 3000)}[dim][degree - 1]
    return unknowns * (2500 if dim == 2 else 180 * unknowns ** (1 / 3) * degree**0.5)

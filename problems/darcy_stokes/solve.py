"""Darcy-Stokes flow, from settings to result."""

import logging
from dataclasses import replace

import numpy as np

from meshes.domain import Domain
from problems.darcy_stokes.medium import Medium
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.recipes import solve_with
from problems.darcy_stokes.results import DarcyStokesResult, collect
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.system import Solution
from problems.toolkit.case.context import Context
from problems.toolkit.case.fallback import with_fallback
from problems.toolkit.case.memory import available_bytes, warn_if_too_large
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.probes import Probes
from solvers.core.report import SolverReport

_LOG = logging.getLogger(__name__)

_STALLED = 300  # iterations: twice what the hardest tested case needs
_STRETCHED = 8  # a triangle's length over its height


def solve(settings: CaseSettings, context: Context) -> DarcyStokesResult:
    """Solve a case. Collective."""
    domain = load_domain(settings, context)
    name = "multilevel" if settings.solver == "auto" else settings.solver
    remedy = "Use a coarser mesh or a lower degree" + ("." if name == "multilevel" else ", or --solver auto.")
    warn_if_too_large(_memory(name, domain, settings.degree), domain.comm, remedy=remedy)
    with context.stage("mesh"):
        probes = Probes(domain.mesh, settings.probes)
    with context.stage("assemble"):
        model = Model(Medium(domain, settings), context)
    if settings.solver == "auto":
        solution, report = _solve_automatically(model)
    else:
        solution, report = solve_with(name, model, context.control(settings))
    with context.stage("results"):
        return collect(model, solution, probes, report)


def _solve_automatically(model: Model) -> tuple[Solution, SolverReport]:
    """``multilevel``; and ``direct`` if that is or would be slow, and the factors fit."""
    control, domain = model.context.control(model.settings), model.medium.domain
    fits = _memory("direct", domain, model.settings.degree) < available_bytes(domain.comm)
    if fits and domain.dim == 2 and _stretched_share(model) > 0.01:
        _LOG.info("The mesh has stretched cells, on which 'direct' is faster than 'multilevel'.")
        return solve_with("direct", model, control)
    if not fits or control.max_iterations <= _STALLED:
        return solve_with("multilevel", model, control)
    controls = {"multilevel": replace(control, max_iterations=_STALLED), "direct": control}
    return with_fallback(lambda name: solve_with(name, model, controls[name]), "multilevel")


def _stretched_share(model: Model) -> float:
    cells = model.mesh.topology.index_map(2)
    owned = np.arange(cells.size_local, dtype=np.int32)
    aspects = model.mesh.h(2, owned) ** 2 / (2 * model.basis.volumes[owned])
    return model.mesh.comm.allreduce(np.count_nonzero(aspects > _STRETCHED)) / cells.size_global


def _memory(solver: str, domain: Domain, degree: int) -> float:
    """Peak bytes, fitted to runs on uniform grids."""
    dim = domain.dim
    per_cell = {2: (4, 10.5, 19), 3: (7.3, 22, 50)}[dim][degree - 1]
    unknowns = per_cell * domain.mesh.topology.index_map(dim).size_global
    if solver == "multilevel":
        return unknowns * {2: (1000, 1100, 1300), 3: (1300, 1900, 3000)}[dim][degree - 1]
    return unknowns * (2500 if dim == 2 else 180 * unknowns ** (1 / 3) * degree**0.5)

"""Stokes flow, from settings to result."""

from functools import partial, reduce

from petsc4py import PETSc

from problems.stokes.accuracy import solve_accurately
from problems.stokes.blocks import Blocks
from problems.stokes.choice import run_solver
from problems.stokes.model import TaylorHood
from problems.stokes.recipes import RECIPES
from problems.stokes.results import collect
from problems.stokes.settings import CaseSettings
from problems.toolkit.case.context import Context
from problems.toolkit.case.result import Result
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.probes import Probes
from solvers.core.report import SolverReport
from solvers.drivers.krylov import solve_linear


def solve(settings: CaseSettings, context: Context) -> Result:
    """Solve a case. Collective."""
    domain = load_domain(settings, context)
    probes = Probes(domain.mesh, settings.probes)
    with context.stage("assemble"):
        model = TaylorHood(domain, settings, context, inertia=False)
        matrix = model.saddle_point(model.viscous_matrix())
    blocks = Blocks(model)
    report = run_solver(partial(_solve_with, blocks, matrix), blocks, factorised_up_to={2: 10_000, 3: 2_000})
    return collect(model, probes, report)


def _solve_with(blocks: Blocks, matrix: PETSc.Mat, name: str) -> SolverReport:
    model, context = blocks.model, blocks.model.context
    with context.stage("assemble"):
        x, b = matrix.createVecs()
        model.residual(x, b)
        b.scale(-1.0)
    with context.stage("setup"):
        ksp = RECIPES[name](matrix, blocks)
    with context.stage("solve"):
        report = solve_linear(ksp, b, x, name=name, control=context.control(model.settings))
        return reduce(SolverReport.then, solve_accurately(model, x, lambda: ksp, report), report)

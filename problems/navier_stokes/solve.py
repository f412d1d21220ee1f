"""Navier-Stokes flow, from settings to result."""

from dataclasses import replace
from functools import partial, reduce

from problems.navier_stokes.recipes import create_recipe
from problems.navier_stokes.settings import CaseSettings
from problems.navier_stokes.system import NavierStokes, describe_stage
from problems.stokes.accuracy import solve_accurately
from problems.stokes.blocks import Blocks
from problems.stokes.choice import run_solver
from problems.stokes.model import TaylorHood
from problems.stokes.results import collect
from problems.toolkit.case.context import Context
from problems.toolkit.case.result import Result
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.probes import Probes
from solvers.core.errors import ConvergenceError
from solvers.core.report import SolverReport
from solvers.drivers.krylov import create_ksp
from solvers.drivers.newton import NewtonError, NewtonReport, solve_nonlinear


def solve(settings: CaseSettings, context: Context) -> Result:
    """Solve a case. Collective."""
    domain = load_domain(settings, context)
    probes = Probes(domain.mesh, settings.probes)
    with context.stage("assemble"):
        model = TaylorHood(domain, settings, context, inertia=True)
    blocks = Blocks(model)
    report = run_solver(
        partial(_solve_with, blocks, settings), blocks, factorised_up_to={2: 50_000, 3: 6_000}
    )
    newton = {
        "steps": len(report.linear_iterations),
        "linear_iterations": list(report.linear_iterations),
        "linear_solves": report.linear_solves,
        "continuation": list(report.path),
    }
    return collect(model, probes, report.solver, newton=newton)


def _solve_with(blocks: Blocks, settings: CaseSettings, name: str) -> NewtonReport:
    model, context = blocks.model, blocks.model.context
    with context.stage("setup"):
        recipe = create_recipe(name, blocks, settings)
    with context.stage("assemble"):
        system = NavierStokes(model, recipe)
    x = system.jacobian.createVecRight()
    try:
        with context.stage("solve"):
            control = context.control(settings)
            report = solve_nonlinear(
                system, x, name=name, control=control, max_steps=settings.max_newton_steps
            )
    except NewtonError as error:
        raise ConvergenceError(_explain(error, model, settings, name), error.report, error.reason) from error
    with context.stage("solve"):
        corrections = solve_accurately(
            model, x, lambda: create_ksp(system.jacobian, "fgmres", system.linearise(x)), report.solver
        )
    return replace(
        report,
        solver=reduce(SolverReport.then, corrections, report.solver),
        linear_iterations=(*report.linear_iterations, *(step.iterations for step in corrections)),
        linear_solves=report.linear_solves + len(corrections),
    )


def _explain(error: NewtonError, model: TaylorHood, settings: CaseSettings, name: str) -> str:
    reached = f" It solved the flow up to {describe_stage(model, error.reached)}." if error.reached else ""
    calmer = "lower --Re" if settings.Re else "raise --mu"
    if error.cause == "linear":
        why = f": {error.reason}" if error.reason else f" in {settings.max_iterations} iterations"
        return (
            f"The solver '{name}' did not solve a Newton step{why}."
            f"{reached} Try --solver direct or --blocks exact, raise --max-iterations, or {calmer}."
        )
    if error.cause == "rounding" and error.report:
        return (
            f"Newton's method stalled at a relative residual of {error.report.residual:.1e}, above the "
            f"tolerance {settings.rtol:.0e}. Loosen --rtol."
        )
    unsteady = f"the flow has no steady state, or is too fast for this mesh: refine the mesh or {calmer}"
    if error.cause == "steps":
        return (
            f"Newton's method did not converge in {settings.max_newton_steps} steps.{reached} "
            f"Raise --max-newton-steps. If that fails, {unsteady}."
        )
    return f"Newton's method diverged, in spite of continuation.{reached} Most likely {unsteady}."

"""Transport of a solute, from settings to result."""

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from dolfinx import fem

from meshes.domain import Domain
from problems.registry import PROBLEMS
from problems.toolkit.case.context import Context
from problems.toolkit.case.memory import warn_if_too_large
from problems.toolkit.case.result import Fields, Grid, Result
from problems.toolkit.case.settings import Line
from problems.toolkit.fem.domain import furnish, load_domain
from problems.toolkit.fem.groups import region_field
from problems.toolkit.fem.integrals import error_norm
from problems.toolkit.fem.probes import Probes
from problems.transport.budget import Budget
from problems.transport.checks import require_unique_solution, warn_of_leaky_flow, warn_of_open_inflow
from problems.transport.model import Model
from problems.transport.recipes import choose_solver
from problems.transport.settings import CaseSettings, FlowCase
from problems.transport.steady import Solution, solve_steady
from problems.transport.system import System
from problems.transport.transient import solve_in_time

if TYPE_CHECKING:
    from problems.darcy_stokes.results import DarcyStokesResult

_LOG = logging.getLogger(__name__)

_BYTES_PER_CELL = {2: (300, 1800), 3: (200, 2500)}  # with multigrid, by dimension and degree
_FLOW_RTOL = 1e-10  # an error in the flow's divergence acts as a source of solute


def solve(settings: CaseSettings, context: Context) -> Result:
    """Solve a case. Collective."""
    flow = _solve_flow(settings.flow, settings.lines, context) if settings.flow else None
    domain = furnish(flow.domain, settings, context) if flow else load_domain(settings, context)
    warn_if_too_large(needed_bytes(settings, domain), domain.comm)
    probes = Probes(domain.mesh, settings.probes)
    with context.stage("assemble"):
        model = Model(domain, settings, flow.velocity if flow else None)
        exact = settings.exact and model.scope(settings.exact.concentration, "exact.concentration", shape=())
        system = System(model, context)
    with context.stage("results"):
        budget = Budget(system)
        if settings.time is None:
            require_unique_solution(system, budget)
        warn_of_open_inflow(system, budget)
        warn_of_leaky_flow(system)

    if flow and settings.stabilisation == "auto" and settings.degree == 2:
        _LOG.warning("Degree 2 uses SUPG, which overshoots at sharp fronts. Degree 1 keeps the bounds.")

    unknowns = system.matrix.getSize()[0]
    solver_name = choose_solver(settings, unknowns, domain.dim)
    with context.stage("assemble"):
        if settings.time is None:
            solution = solve_steady(system, budget, solver_name)
        else:
            solution = solve_in_time(system, budget, solver_name, settings.time, probes)

    with context.stage("results"):
        concentration = system.function(list(solution.states.values())[-1])
        quantities = solution.quantities | {
            "minimum": solution.extremes[0],
            "maximum": solution.extremes[1],
            "stabilisation": settings.scheme,
            "probes": probes({"concentration": concentration}),
        }
        if exact is not None:
            quantities["errors"] = {
                f"concentration_{norm}": error_norm(concentration, exact, norm, context)
                for norm in ("L2", "H1")
            }
        if flow:
            quantities["flow"] = {"unknowns": flow.unknowns, "iterations": flow.solver.iterations} | {
                key: flow.quantities[key] for key in ("flux", "mass_balance")
            }
        return Result(
            unknowns=unknowns,
            solver=solution.report,
            quantities=quantities,
            grids={
                "solution": Grid(
                    mesh=domain.mesh,
                    frames=lambda: _frames(system, solution),
                    regions={g.number: g.label for g in domain.regions},
                )
            },
            curves=solution.curves,
            boundaries=model.boundaries.describe(),
        )


def needed_bytes(settings: CaseSettings, domain: Domain) -> float:
    """An estimate of the memory of a solve with multigrid."""
    cells = domain.mesh.topology.index_map(domain.dim).size_global
    return cells * _BYTES_PER_CELL[domain.dim][settings.degree - 1]


def _solve_flow(case: FlowCase, lines: dict[str, Line], context: Context) -> "DarcyStokesResult":
    case = case.model_copy(update={"lines": lines})  # they are checked as soon as there is a mesh
    if "rtol" not in case.model_fields_set:
        case = case.model_copy(update={"rtol": _FLOW_RTOL})
    return cast("DarcyStokesResult", PROBLEMS["darcy_stokes"].solve(case, context))


def _frames(system: System, solution: Solution) -> Iterator[tuple[float | None, Fields]]:
    model = system.model
    steady = {"velocity": _velocity(model), **region_field(model.domain)}
    for time, u in solution.states.items():
        yield time, {"concentration": system.function(u), **steady}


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

"""From a case to its result."""

import logging
import math
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl import curl, dx, inner

from meshes.domain import Domain
from problems.compilation import compile_expression
from problems.context import Context
from problems.domain import load_domain
from problems.integrals import error_norm, integrate
from problems.maxwell.data import by_boundary, describe_boundaries
from problems.maxwell.recipes import Blocks, create_solver, norm_blocks
from problems.maxwell.settings import CaseSettings
from problems.maxwell.system import System, assemble_system
from problems.memory import warn_if_too_large
from problems.probes import Probes
from problems.result import Grid, Result
from problems.symbolic import Scope
from solvers.krylov import solve_linear

_logger = logging.getLogger(__name__)


def solve(settings: CaseSettings, context: Context) -> Result:
    """Solve a case. Collective."""
    domain = load_domain(settings, context)
    method = "natural" if settings.solver == "auto" else settings.solver
    _check_memory(domain, settings)
    with context.stage("assemble"):
        scope = Scope(domain.mesh, {**settings.parameters, "Rem": settings.Rem})
        probes = Probes(domain.mesh, settings.probes)
        patches = by_boundary(domain, settings)
        exact = settings.exact and (
            scope(settings.exact.field, "exact.field", shape=(domain.dim,)),
            scope(settings.exact.multiplier, "exact.multiplier", shape=()),
        )
        system = assemble_system(domain, settings, scope, patches, context)
    if system.potentials.cavities:
        _logger.info(
            "The domain has %d cavities. The net flux through the wall of each is that of its 'field'.",
            system.potentials.cavities,
        )
    with context.stage("setup"):
        blocks = norm_blocks(system, method, context)
        ksp = create_solver(system, blocks, settings)
    with context.stage("solve"):
        solution, scaling = system.rhs.duplicate(), system.rhs.duplicate()
        scaling.array[:] = np.concatenate([block.getDiagonal().array for block in blocks]) ** -0.5
        report = solve_linear(
            ksp, system.rhs, solution, name=method, control=context.control(settings),
            norm=lambda residual: (scaling * residual).norm(),
        )  # fmt: skip
        if report.history:
            _check_accuracy(solution, blocks, report.history[-1])
        system.add(solution)
    with context.stage("results"):
        b, r = system.field, system.multiplier
        fields = {"field": b, "curl": _curl(system, settings.degree, context), "multiplier": r}
        quantities: dict[str, Any] = {
            "energy": integrate(system.diffusivity * inner(curl(b), curl(b)) * dx, context) / 2,
            "probes": probes(fields),
        }
        if exact:
            quantities["errors"] = {
                "field_L2": error_norm(b, exact[0], "L2", context),
                "field_Hcurl": error_norm(b, exact[0], "Hcurl", context),
                "multiplier_L2": error_norm(r, exact[1], "L2", context),
                "multiplier_H1": error_norm(r, exact[1], "H1", context),
            }
        return Result(
            unknowns=system.rhs.getSize(),
            solver=report,
            quantities=quantities,
            grids={"solution": Grid.steady(domain.mesh, fields)},
            boundaries=describe_boundaries(domain, patches),
        )


def _curl(system: System, degree: int, context: Context) -> fem.Function:
    value = curl(system.field)
    space = fem.functionspace(system.field.function_space.mesh, ("DG", degree - 1, value.ufl_shape))
    function = fem.Function(space)
    function.interpolate(compile_expression(value, space, context))
    return function


def _check_memory(domain: Domain, settings: CaseSettings) -> None:
    """Warn of a run that will not fit, going by the growth that was measured on uniform grids."""
    unknowns = domain.mesh.topology.index_map(domain.dim).size_global * 2.0 * settings.degree**domain.dim
    if settings.solver == "direct" or settings.blocks == "exact":
        size = 1500 * unknowns if domain.dim == 2 else 70 * unknowns ** (4 / 3)
        warn_if_too_large(size, domain.comm, remedy="Use --solver auto with multilevel blocks.")
    else:
        warn_if_too_large(800 * settings.degree * unknowns, domain.comm)


def _check_accuracy(solution: PETSc.Vec, blocks: Blocks, residual: float) -> None:
    """The tolerance is relative to both unknowns together, so a large multiplier can hide the field."""
    parts = np.split(solution.array_r, [blocks[0].getLocalSize()[0]])
    vectors = [PETSc.Vec().createWithArray(part.copy(), comm=solution.comm) for part in parts]
    field, multiplier = (math.sqrt(abs(x.dot(block @ x))) for x, block in zip(vectors, blocks, strict=True))
    if multiplier > 100 * field and residual * multiplier > 1e-4 * field:
        _logger.warning(
            "The source is nearly a gradient, which the multiplier absorbs, and the field that remains may "
            "have a relative error of %.0e. Lower --rtol, or take the gradient out of the source.",
            min(residual * multiplier / (field or 1e-300), 1.0),
        )

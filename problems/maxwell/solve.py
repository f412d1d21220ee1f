"""From a case to its result."""

import logging
from typing import Any

from dolfinx import fem
from ufl import curl, dx, inner

from meshes.domain import Domain
from problems.maxwell.data import by_boundary, describe
from problems.maxwell.recipes import solve_system
from problems.maxwell.settings import CaseSettings
from problems.maxwell.system import System, assemble_system
from problems.toolkit.case.context import Context
from problems.toolkit.case.memory import warn_if_too_large
from problems.toolkit.case.result import Grid, Result
from problems.toolkit.fem.compilation import compile_expression
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.groups import region_field
from problems.toolkit.fem.integrals import error_norm, integrate
from problems.toolkit.fem.probes import Probes
from problems.toolkit.fem.symbolic import Scope

_logger = logging.getLogger(__name__)


def solve(settings: CaseSettings, context: Context) -> Result:
    """Solve a case. Collective."""
    domain = load_domain(settings, context)
    _check_memory(domain, settings)
    with context.stage("assemble"):
        scope = Scope(domain.mesh, settings.constants, data=domain.data)
        probes = Probes(domain.mesh, settings.probes)
        patches = by_boundary(domain, settings)
        exact = settings.exact and (
            scope(settings.exact.field, "exact.field", shape=(domain.dim,)),
            scope(settings.exact.multiplier, "exact.multiplier", shape=()),
        )
        system = assemble_system(domain, settings, scope, patches, context)
    if system.potentials.cavities:
        _logger.info(
            "Cavities in the domain: %d. The net flux through the wall of each is that of its 'field'.",
            system.potentials.cavities,
        )
    report = solve_system(system, settings, context)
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
        names = {group.number: group.label for group in domain.regions}
        return Result(
            unknowns=system.rhs.getSize(),
            solver=report,
            quantities=quantities,
            grids={"solution": Grid.steady(domain.mesh, fields | region_field(domain), names)},
            boundaries=describe(domain, patches),
        )


def _curl(system: System, degree: int, context: Context) -> fem.Function:
    value = curl(system.field)
    space = fem.functionspace(system.field.function_space.mesh, ("DG", degree - 1, value.ufl_shape))
    function = fem.Function(space)
    function.interpolate(compile_expression(value, space, context))
    return function


def needed_bytes(settings: CaseSettings, domain: Domain) -> float:
    """The memory of a solve, going by the growth that was measured on uniform grids."""
    unknowns = domain.mesh.topology.index_map(domain.dim).size_global * 2.0 * settings.degree**domain.dim
    if _factorises(settings):
        return 1700 * unknowns if domain.dim == 2 else 90 * unknowns ** (4 / 3)
    return 1100 * unknowns


def _factorises(settings: CaseSettings) -> bool:
    return settings.solver == "direct" or settings.blocks == "exact"


def _check_memory(domain: Domain, settings: CaseSettings) -> None:
    advice = {"remedy": "Use --solver auto with multilevel blocks."} if _factorises(settings) else {}
    warn_if_too_large(needed_bytes(settings, domain), domain.comm, **advice)

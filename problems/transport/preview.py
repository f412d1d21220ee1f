"""A transport case before its solve, and before that of its flow."""

from collections.abc import Mapping

from dolfinx import fem

from problems.registry import PROBLEMS
from problems.toolkit.case.context import Context
from problems.toolkit.case.preview import Preview, given, region_tables
from problems.toolkit.fem.domain import furnish, load_domain
from problems.toolkit.fem.previews import describe_regions
from problems.transport.model import Model
from problems.transport.recipes import choose_solver, factor_bytes
from problems.transport.settings import CaseSettings
from problems.transport.solve import needed_bytes


def preview(settings: CaseSettings, context: Context) -> Preview:
    """The unknowns are the solute's. The memory is that of the flow, if that needs more. Collective."""
    flow = at_rest = None
    if settings.flow:
        case = settings.flow.model_copy(update={"lines": settings.lines})
        flow = PROBLEMS["darcy_stokes"].preview(case, context)
        domain = furnish(flow.domain, settings, context)
        at_rest = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (domain.dim,))))
    else:
        domain = load_domain(settings, context)
    model = Model(domain, settings, at_rest)
    unknowns, size = model.space.dofmap.index_map.size_global, needed_bytes(settings, domain)
    if choose_solver(settings, unknowns, domain.dim) != "multigrid":
        size += factor_bytes(unknowns, domain.dim)
    shared = given(settings, "velocity", "nu", "c0", "source", "porosity")
    shared = {key: value for key, value in shared.items() if key in settings.model_fields_set}
    regions = describe_regions(domain, model.scope, region_tables(settings), shared)
    return Preview(
        domain=domain,
        regions=_beside(regions, flow.regions if flow else {}),
        boundaries=_beside(model.boundaries.describe(), flow.boundaries if flow else {}),
        unknowns=unknowns,
        needed_bytes=max(size, (flow and flow.needed_bytes) or 0),
    )


def _beside(solute: Mapping[str, str], flow: Mapping[str, str]) -> dict[str, str]:
    return {name: f"{text}. Flow: {flow[name]}" if name in flow else text for name, text in solute.items()}

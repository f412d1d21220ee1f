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
from problems.transport.results import describe_boundaries
from problems.transport.settings import CaseSettings
from problems.transport.solve import build_models, needed_bytes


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
    models = build_models(settings, domain, at_rest)
    model, size = next(iter(models.values())), needed_bytes(settings, domain)
    unknowns, domain = sum(m.space.dofmap.index_map.size_global for m in models.values()), model.domain
    if choose_solver(settings, unknowns, domain.dim) != "multigrid":
        size += factor_bytes(unknowns, domain.dim)
    regions = _regions(models)
    return Preview(
        domain=domain,
        regions=_beside(regions, flow.regions if flow else {}),
        boundaries=_beside(describe_boundaries(models), flow.boundaries if flow else {}),
        unknowns=unknowns,
        needed_bytes=max(size, (flow and flow.needed_bytes) or 0),
    )


def _regions(models: Mapping[str, Model]) -> dict[str, str]:
    texts: dict[str, list[str]] = {}
    for name, model in models.items():
        case, tables = model.settings, region_tables(model.settings)
        shared = given(case, "velocity", "nu", "c0", "source", "porosity", "dispersivity")
        shared = {key: value for key, value in shared.items() if key in case.model_fields_set}
        for label, text in describe_regions(model.domain, model.scope, tables, shared, case.species).items():
            texts.setdefault(label, []).append(f"{name}: {text}" if name else text)
    return {label: ". ".join(parts) for label, parts in texts.items()}


def _beside(solute: Mapping[str, str], flow: Mapping[str, str]) -> dict[str, str]:
    return {name: f"{text}. Flow: {flow[name]}" if name in flow else text for name, text in solute.items()}

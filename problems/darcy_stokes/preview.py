"""A Darcy-Stokes case before its solve."""

from dolfinx import fem

from problems.darcy_stokes.model import lay_out
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.solve import needed_bytes
from problems.flow.boundaries import describe_boundaries
from problems.toolkit.case.context import Context
from problems.toolkit.case.preview import Preview, region_tables
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.previews import count_unknowns, describe_regions


def preview(settings: CaseSettings, context: Context) -> Preview:
    """Collective."""
    domain, degree = load_domain(settings, context), settings.degree
    scope, medium, interface, conditions = lay_out(domain, settings, context)
    unknowns = count_unknowns(domain, "BDM", degree) + count_unknowns(domain, "DG", degree - 1)
    if interface:  # the multiplier, and the second side's velocity
        unknowns += 2 * fem.functionspace(interface.mesh, ("DG", degree)).dofmap.index_map.size_global
    tables = region_tables(settings)
    for table in tables.values():
        if table["type"] == "porous":
            table.setdefault("K", settings.K)
    return Preview(
        domain=domain,
        regions=describe_regions(domain, scope, tables, {}),
        boundaries=describe_boundaries(domain, conditions.patches, medium.porous),
        unknowns=unknowns,
        needed_bytes=needed_bytes(settings, domain),
    )

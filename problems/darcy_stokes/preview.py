"""A Darcy-Stokes case before its solve."""

from dolfinx import fem

from problems.darcy_stokes.flow import flow_domain
from problems.darcy_stokes.model import lay_out
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.solving.choice import needed_bytes
from problems.toolkit.case.context import Context
from problems.toolkit.case.preview import Preview, region_tables
from problems.toolkit.fem.previews import count_unknowns, describe_regions


def preview(settings: CaseSettings, context: Context) -> Preview:
    """Collective."""
    domain, degree = flow_domain(settings, context), settings.degree
    layout = lay_out(domain, settings, context)
    unknowns = count_unknowns(domain, "BDM", degree) + count_unknowns(domain, "DG", degree - 1)
    if interface := layout.interface:  # the multiplier, and the second side's velocity
        unknowns += 2 * fem.functionspace(interface.mesh, ("DG", degree)).dofmap.index_map.size_global
    tables = {name: table for name, table in region_tables(settings).items() if table["type"] != "solid"}
    for table in tables.values():
        if table["type"] != "fluid":
            table.setdefault("K", settings.K)
    return Preview(
        domain=domain,
        regions=describe_regions(domain, layout.scope, tables, {}),
        boundaries=layout.conditions.describe(),
        unknowns=unknowns,
        needed_bytes=needed_bytes(settings, domain),
    )

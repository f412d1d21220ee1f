"""A Maxwell case before its solve."""

from problems.maxwell.data import by_boundary, describe
from problems.maxwell.settings import CaseSettings
from problems.maxwell.solve import needed_bytes
from problems.toolkit.case.context import Context
from problems.toolkit.case.preview import Preview, given, region_tables
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.previews import count_unknowns, describe_regions
from problems.toolkit.fem.symbolic import Scope


def preview(settings: CaseSettings, context: Context) -> Preview:
    """Collective."""
    domain = load_domain(settings, context)
    scope = Scope(domain.mesh, settings.constants, data=domain.data)
    pieces = by_boundary(domain, settings)
    for piece in pieces:
        scope(piece.value, piece.key, shape=(domain.dim,), facets=piece.entities)
    shared = given(settings, "Rem", "source", "divergence")
    return Preview(
        domain=domain,
        regions=describe_regions(domain, scope, region_tables(settings), shared),
        boundaries=describe(domain, pieces),
        unknowns=sum(count_unknowns(domain, family, settings.degree) for family in ("N1curl", "Lagrange")),
        needed_bytes=needed_bytes(settings, domain),
    )

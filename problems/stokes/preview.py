"""A Stokes case before its solve."""

from dataclasses import replace

from problems.flow.boundaries import describe_boundaries, resolve_boundaries
from problems.flow.pieces import refuse_sealed_pieces
from problems.stokes.blocks import factor_bytes
from problems.stokes.model import needed_bytes
from problems.stokes.settings import TaylorHoodSettings
from problems.toolkit.case.context import Context
from problems.toolkit.case.preview import Preview, given, region_tables
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.previews import count_unknowns, describe_regions
from problems.toolkit.fem.symbolic import Scope


def preview(settings: TaylorHoodSettings, context: Context, *, inertia: bool = False) -> Preview:
    """Collective."""
    domain = load_domain(settings, context)
    scope = Scope(domain.mesh, settings.constants, data=domain.data)
    *listed, rest = patches = resolve_boundaries(domain, settings.boundaries)
    refuse_sealed_pieces(domain, patches)
    for patch in listed:
        if patch.kind != "slip":
            scope.check(patch.value, patch.key, facets=patch.facets)
    if settings.manufactured and settings.exact:
        rest = replace(rest, kind="velocity", value=settings.exact.velocity)
    velocities, pressures = (count_unknowns(domain, "Lagrange", settings.degree - k) for k in (0, 1))
    unknowns, size = domain.dim * velocities + pressures, needed_bytes(domain, settings.degree, inertia)
    if settings.solver == "direct":
        size = max(size, factor_bytes(unknowns, domain.dim, inertia))
    shared = {"mu": settings.viscosity} | given(settings, "force")
    return Preview(
        domain=domain,
        regions=describe_regions(domain, scope, region_tables(settings), shared),
        boundaries=describe_boundaries(domain, [*listed, rest]),
        unknowns=unknowns,
        needed_bytes=size,
    )

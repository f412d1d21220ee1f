"""A control case before its solve."""

from problems.periodic_control.settings import CaseSettings
from problems.periodic_control.solve import describe_boundaries, needed_bytes
from problems.toolkit.case.context import Context
from problems.toolkit.case.preview import Preview, given
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.previews import count_unknowns, describe_regions
from problems.toolkit.fem.symbolic import Scope


def preview(settings: CaseSettings, context: Context) -> Preview:
    """Collective."""
    domain = load_domain(settings, context)
    scope = Scope(domain.mesh, settings.constants, time=0.0 if settings.period else None, data=domain.data)
    states = count_unknowns(domain, "Lagrange", settings.degree)
    if settings.equation == "stokes":
        states = domain.dim * states + count_unknowns(domain, "Lagrange", settings.degree - 1)
    return Preview(
        domain=domain,
        regions=describe_regions(domain, scope, {}, given(settings, "nu", "target", "target_imag")),
        boundaries=describe_boundaries(domain),
        unknowns=2 * states,
        needed_bytes=needed_bytes(settings, domain),
    )

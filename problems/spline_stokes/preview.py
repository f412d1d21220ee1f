"""A case on splines before its solve."""

import math

from meshes.builtin.catalogue import Geometry
from meshes.sources import generate
from problems.spline_stokes import costs
from problems.spline_stokes.results import describe_walls
from problems.spline_stokes.settings import CaseSettings
from problems.spline_stokes.system import create_spaces
from problems.toolkit.case.context import Context
from problems.toolkit.case.preview import Preview, given
from problems.toolkit.fem.previews import describe_regions
from problems.toolkit.fem.symbolic import Scope


def preview(settings: CaseSettings, context: Context) -> Preview:
    """The splines have no mesh, so a coarse one stands for their box. Collective."""
    spaces, updates = create_spaces(settings), settings.updates
    if updates is None and not settings.by_schur_cg:
        updates = costs.best_updates(spaces, settings)
    domain = generate(context.comm, Geometry.named("box", dim=spaces.dim, n=12))
    domain.mesh.geometry.x[:, : spaces.dim] *= settings.lengths
    scope = Scope(domain.mesh, settings.constants)
    return Preview(
        domain=domain,
        regions=describe_regions(domain, scope, {}, given(settings, "mu", "force")),
        boundaries=describe_walls(settings),
        unknowns=spaces.size,
        needed_bytes=costs.needed_bytes(spaces, settings, updates),
        cells=math.prod(settings.cells),
    )

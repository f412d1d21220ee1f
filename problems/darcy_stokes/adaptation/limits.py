"""One step of refinement: as far as the accuracy asks, and ``max_unknowns`` and the memory allow."""

import math

from meshes.adaptation.lineage import Lineage
from meshes.domain import Domain
from problems.darcy_stokes.adaptation.levels import Level
from problems.darcy_stokes.adaptation.marking import Marks, Plan
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.solving.choice import needed_bytes
from problems.toolkit.case.memory import available_bytes
from problems.toolkit.fem.adaptive import AdaptiveMesh

HIGHEST_DEGREE = 3
TOO_MANY = "Raise 'max_unknowns' to go on."

_AIM = {2: 0.75, 3: 0.9}  # by dimension, a share of the accuracy
_LEAST_STEP, _FUTILE = 0.6, 0.85  # the most of the error that a step leaves: by choice, and at a limit
_SPARE = 2.0  # on the usual memory: the patches of a locally refined mesh may take that much more
_SPREAD = 2.5  # the growth over that which was planned


class OutOfReachError(Exception):
    """Why no further level is made."""


def refine_within_limits(
    mesh: AdaptiveMesh, marks: Marks, level: Level, settings: CaseSettings
) -> tuple[Plan, Lineage]:
    """Refine the mesh of the ``level``. Collective."""
    assert settings.accuracy
    aim = min(_AIM[mesh.domain.dim] * settings.accuracy / level.error, _LEAST_STEP)
    may_raise, before = level.degree < HIGHEST_DEGREE, _size(mesh.domain, level.degree)
    while True:
        plan = marks.plan(aim, may_raise=may_raise)
        by_degree = _size(mesh.domain, plan.degree) / before
        needed = _SPARE * needed_bytes(settings.model_copy(update={"degree": plan.degree}), mesh.domain)
        room, limit = min(
            (settings.max_unknowns / level.unknowns, TOO_MANY),
            (by_degree * available_bytes(mesh.domain.comm) / needed, "The memory holds no finer mesh."),
        )
        if (expected := plan.growth * by_degree) <= room:
            lineage = mesh.refine(plan.halvings)
            growth = _size(mesh.domain, plan.degree) / before
            # On stretched cells a cut runs through the whole stack, and does more than was asked.
            spread = growth > _SPREAD * expected and marks.lessen()
            if growth <= room and not spread:
                return plan, lineage
            mesh.undo()
            if spread:
                continue
        if plan.degree > level.degree and by_degree > room:
            may_raise = False
        elif (aim := max(plan.left, aim) ** 0.8) > _FUTILE:
            raise OutOfReachError(limit)


def _size(domain: Domain, degree: int) -> int:
    """The velocity's and the pressure's unknowns."""
    dim = domain.dim
    facets, cells = (domain.mesh.topology.index_map(d).size_global for d in (dim - 1, dim))
    on_facet = math.comb(degree + dim - 1, degree)
    inside = dim * math.comb(degree + dim, dim) - (dim + 1) * on_facet + math.comb(degree + dim - 1, dim)
    return facets * on_facet + cells * inside

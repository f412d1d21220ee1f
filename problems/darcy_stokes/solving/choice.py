"""Which solver ``auto`` takes, and how much memory a solve needs.

The costs are fitted to runs on uniform, swept and graded meshes. Times are in microseconds of one core,
without the assembly that the solvers share. Only their ratio matters.
"""

from dataclasses import dataclass

import numpy as np

from meshes.domain import Domain
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.case.memory import available_bytes
from solvers.elements.fill import vertex_fill
from solvers.elements.stretching import stretched_share

# By dimension, and then by degree.
_UNKNOWNS = {2: (4, 10.5, 19), 3: (7.3, 22, 50)}  # for each cell
_CYCLES = {2: (5.5, 6, 9), 3: (14, 22, 45)}  # the time of multilevel for each unknown
_BYTES = {2: (1000, 1100, 1300), 3: (1300, 1900, 3000)}  # and its memory
_PATCH_TIME, _PATCH_BYTES = {2: 2.5, 3: 1.0}, 1.0  # what a mesh full of patches adds, as a multiple
_ANY_PATCH = 6e4  # the time that even a few patches cost


@dataclass(frozen=True)
class _Cost:
    """``solve`` is the time for each right-hand side."""

    set_up: float
    solve: float
    bytes: float

    def time(self, set_ups: float, solves: float) -> float:
        return set_ups * self.set_up + solves * self.solve


def choose(settings: CaseSettings, domain: Domain, model: Model) -> tuple[str, bool]:
    """The solver, and whether ``direct`` may take over if it stalls. Collective."""
    if settings.solver != "auto":
        return settings.solver, False
    direct = _direct(settings, domain)
    if direct.bytes >= available_bytes(domain.comm):
        return "multilevel", False
    if domain.dim == 2 and (settings.inertial or settings.time):
        return "direct", True
    multilevel, steps = _multilevel(settings, domain, _patched_share(domain, model)), 1
    if settings.time:
        steps = settings.time.steps
    # Newton's method renews the factors about three times, and iterates on old ones in between.
    factorising = direct.time(3, 10 * steps) if settings.inertial else direct.time(1, steps)
    iterating = multilevel.time(3, 7 + 3 * steps) if settings.inertial else multilevel.time(1, steps)
    return "direct" if factorising < iterating else "multilevel", True


def needed_bytes(settings: CaseSettings, domain: Domain) -> float:
    """An estimate of a solve's memory. ``auto`` factorises only if that fits. Collective."""
    if settings.solver in ("auto", "multilevel"):
        return _multilevel(settings, domain, stretched_share(domain.mesh)).bytes
    return _direct(settings, domain).bytes


def _patched_share(domain: Domain, model: Model) -> float:
    """About the share of the cells that will lie in patches."""
    medium, cells = model.medium, domain.mesh.topology.index_map(domain.dim)
    uneven = np.array([part.varies or isinstance(part.K, tuple) for part in medium.parts])
    count = domain.comm.allreduce(np.count_nonzero(uneven[medium.part[: cells.size_local]]))
    return min(stretched_share(domain.mesh) + count / cells.size_global, 1.0)


def _multilevel(settings: CaseSettings, domain: Domain, patched: float) -> _Cost:
    dim, row, unknowns = domain.dim, settings.degree - 1, _unknowns(settings, domain)
    time = unknowns * _CYCLES[dim][row] * (1 + _PATCH_TIME[dim] * patched)
    time += _ANY_PATCH * (patched > 0)
    return _Cost(0.35 * time, 0.65 * time, unknowns * _BYTES[dim][row] * (1 + _PATCH_BYTES * patched))


def _direct(settings: CaseSettings, domain: Domain) -> _Cost:
    """In 2D the fill hardly depends on the shape. In 3D a slender device has far less than a cube."""
    unknowns, factors = _unknowns(settings, domain), 2 if settings.inertial else 1
    if domain.dim == 2:
        return _Cost(factors * 1.3 * unknowns**1.17, 2 * factors * unknowns, 2500 * factors * unknowns)
    (entries, operations), degree = vertex_fill(domain.mesh), settings.degree
    cut = (degree + 1) * (degree + 2) / 6  # the unknowns on a facet, over those at degree 1
    filled = 1400 * cut**2 * entries
    return _Cost(
        factors * (25 * cut**0.5 * unknowns + 0.08 * cut**3 * operations),
        factors * (3 * unknowns + 5e-4 * filled),
        factors * (2700 * cut**0.5 * unknowns + filled),
    )


def _unknowns(settings: CaseSettings, domain: Domain) -> float:
    return _UNKNOWNS[domain.dim][settings.degree - 1] * domain.mesh.topology.index_map(domain.dim).size_global

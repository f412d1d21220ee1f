"""Which solver ``auto`` takes, and how much memory a solve needs."""

import numpy as np

from meshes.domain import Domain
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.case.memory import available_bytes

_STRETCHED = 8  # a triangle's length over its height


def choose(settings: CaseSettings, domain: Domain, model: Model) -> tuple[str, bool]:
    """The solver, and whether ``direct`` may take over if it stalls. Collective."""
    if settings.solver != "auto":
        return settings.solver, False
    fits = _memory("direct", domain, settings.degree) < available_bytes(domain.comm)
    return "direct" if fits and domain.dim == 2 and _stretched_share(model) > 0.01 else "multilevel", fits


def _stretched_share(model: Model) -> float:
    cells = model.spaces.mesh.topology.index_map(2)
    owned = np.arange(cells.size_local, dtype=np.int32)
    aspects = model.spaces.mesh.h(2, owned) ** 2 / (2 * model.spaces.basis.volumes[owned])
    return model.spaces.mesh.comm.allreduce(np.count_nonzero(aspects > _STRETCHED)) / cells.size_global


def needed_bytes(settings: CaseSettings, domain: Domain) -> float:
    """An estimate of a solve's memory. ``auto`` factorises only if that fits."""
    return _memory("multilevel" if settings.solver == "auto" else settings.solver, domain, settings.degree)


def _memory(solver: str, domain: Domain, degree: int) -> float:
    """Peak bytes, fitted to runs on uniform grids."""
    dim = domain.dim
    per_cell = {2: (4, 10.5, 19), 3: (7.3, 22, 50)}[dim][degree - 1]
    unknowns = per_cell * domain.mesh.topology.index_map(dim).size_global
    if solver == "multilevel":
        return unknowns * {2: (1000, 1100, 1300), 3: (1300, 1900, 3000)}[dim][degree - 1]
    return unknowns * (2500 if dim == 2 else 180 * unknowns ** (1 / 3) * degree**0.5)

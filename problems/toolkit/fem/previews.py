"""The parts of a ``Preview`` that need the mesh."""

from collections.abc import Collection, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.toolkit.case.expressions import parse, variables
from problems.toolkit.fem.symbolic import Scope


def count_unknowns(domain: Domain, family: str, degree: int) -> int:
    """The size of a space. Collective."""
    return fem.functionspace(domain.mesh, (family, degree)).dofmap.index_map.size_global


def describe_regions(
    domain: Domain,
    scope: Scope,
    tables: Mapping[str, Mapping[str, Any]],
    shared: Mapping[str, Any],
    unknowns: Collection[str] = (),
) -> dict[str, str]:
    """Each region's values: those in its table, and else the ``shared`` ones. Collective.

    An expression is checked, and followed by its range over the cells' midpoints, unless it uses
    one of the ``unknowns``.
    """
    own: dict[int, dict[str, tuple[str, Any]]] = {}
    for name, table in tables.items():
        values = {key: (f"regions.{name}.{key}", value) for key, value in table.items()}
        own.setdefault(id(domain.region(name)), {}).update(values)
    described = {}
    for group in domain.regions:
        values = {key: (key, value) for key, value in shared.items()} | own.get(id(group), {})
        kind = [values.pop("type")[1]] if "type" in values else []
        phrases = [
            f"{key} = {value if _uses(value, unknowns) else _spell(scope, full, value, group.entities)}"
            for key, (full, value) in values.items()
        ]
        described[group.label] = "; ".join([*kind, *phrases])
    return described


def _uses(value: Any, names: Collection[str]) -> bool:
    return isinstance(value, str) and not variables(parse(value)).isdisjoint(names)


def _spell(scope: Scope, key: str, value: Any, cells: NDArray[np.int32]) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(_spell(scope, key, item, cells) for item in value)}]"
    if not isinstance(value, str):
        return f"{value:g}"
    scope.check(value, key, cells=cells)
    x = compute_midpoints(scope.mesh, scope.mesh.topology.dim, cells).T
    values = np.asarray(scope.evaluate(value, x, key, cells=cells))
    ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
    scope.mesh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    low, high = f"{0.0 - ends[0]:.3g}", f"{ends[1]:.3g}"
    return f"{value} (= {low})" if low == high else f"{value} (from {low} to {high})"

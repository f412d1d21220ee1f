"""From a case's ``boundaries`` to disjoint sets of facets, and back into words."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.groups import first_holders
from ranks import slices
from ranks.exchange import union

type Facets = NDArray[np.int32]

UNNAMED = "(unnamed)"
_WORDS = {
    "velocity": "velocity {}",
    "pressure": "pressure {}, no tangential velocity",
    "traction": "traction {}",
    "flow_rate": "inflow {}, developed profile",
    "slip": "slip: no normal flow, no shear",
    "wall": "no-slip wall",
}
_POROUS_WORDS = _WORDS | {
    "velocity": "normal part of velocity {}",
    "pressure": "pressure {}",
    "flow_rate": "inflow {}, uniform",
    "slip": "no flow",
    "wall": "no flow",
}


class Condition(Protocol):
    """A boundary's table in a case: the key that it gives, and that key's value."""

    @property
    def kind(self) -> str: ...

    @property
    def value(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Patch:
    """The exterior facets that get one condition: sorted local indices, ghosts included.

    ``name`` is the boundary as the case spells it. ``value`` is the case's value for the key ``kind``.
    """

    name: str
    kind: str
    value: Any
    facets: Facets

    @property
    def key(self) -> str:
        """The case key of the value, for messages."""
        return f"boundaries.{self.name}.{self.kind}"


def resolve_boundaries(domain: Domain, boundaries: Mapping[str, Condition]) -> tuple[Patch, ...]:
    """One patch per listed boundary, then one of kind ``wall`` with every other exterior facet.

    Boundaries may overlap if their conditions are equal; the first keeps the shared facets. Collective.
    """
    exterior = exterior_facets(domain.mesh)
    groups = {}
    for name, condition in boundaries.items():
        if isinstance(condition.value, tuple) and len(condition.value) != domain.dim:
            raise CaseError(
                f"'boundaries.{name}.{condition.kind}' has {len(condition.value)} components, but the "
                f"mesh is {domain.dim}D. Give {domain.dim}."
            )
        inside = np.isin(exterior, domain.boundary(name).entities)
        if not anywhere(domain.mesh, inside):
            raise CaseError(f"The boundary '{name}' has no facet on the outside of the mesh. Remove it.")
        groups[name] = exterior[inside]

    def agree(first: str, second: str) -> bool:
        # A flow rate belongs to a boundary as a whole, so two of them cannot share a part.
        a, b = boundaries[first], boundaries[second]
        return (a.kind, a.value) == (b.kind, b.value) and a.kind != "flow_rate"

    holder = first_holders(domain, domain.dim - 1, groups, agree=agree, conflict="conflicting conditions")
    patches = [
        Patch(name, condition.kind, condition.value, exterior[holder[exterior] == index])
        for index, (name, condition) in enumerate(boundaries.items())
    ]
    return (*patches, Patch(UNNAMED, "wall", None, exterior[holder[exterior] < 0]))


def facets_of(patches: Iterable[Patch], *kinds: str) -> Facets:
    """The sorted facets of all patches of these kinds."""
    chosen = [patch.facets for patch in patches if patch.kind in kinds]
    return np.sort(np.concatenate([np.empty(0, np.int32), *chosen]))


def is_closed(patches: Iterable[Patch]) -> bool:
    """Whether no boundary sets the level of the pressure."""
    return not any(patch.kind in ("pressure", "traction") for patch in patches)


def exterior_facets(mesh: Mesh) -> Facets:
    """The exterior facets, ghosts included. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    marker = la.vector(mesh.topology.index_map(dim - 1))
    marker.array[exterior_facet_indices(mesh.topology)] = 1.0
    marker.scatter_forward()
    return np.flatnonzero(marker.array).astype(np.int32)


def cells_of(mesh: Mesh, facets: Facets) -> NDArray[np.int32]:
    """The cell of each exterior facet."""
    cells = mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return cells.array[cells.offsets[facets]]


def anywhere(mesh: Mesh, flags: NDArray[np.bool_]) -> bool:
    """Whether a flag is set on any rank. Collective."""
    return slices.anywhere(mesh.comm, flags)


def describe_boundaries(
    domain: Domain,
    patches: Sequence[Patch],
    porous: NDArray[np.bool_] | None = None,
    *,
    words: Mapping[str, str] = _WORDS,
) -> dict[str, str]:
    """What each boundary got, listed or not. ``porous`` flags the porous cells, ghosts included."""
    mesh = domain.mesh
    groups = {group.label: group.entities for group in domain.boundaries}
    named = np.concatenate([np.empty(0, np.int32), *groups.values()])
    groups[UNNAMED] = np.setdiff1d(patches[-1].facets, named)

    def conditions(facets: Facets) -> list[tuple[int, bool]]:
        found = []
        for index, patch in enumerate(patches):
            cells = cells_of(mesh, np.intersect1d(facets, patch.facets))
            sides = np.zeros(cells.size, bool) if porous is None else porous[cells]
            found += [(index, side) for side in np.unique(sides).tolist()]
        return found

    gathered = union(domain.comm, ((label, pair) for label in groups for pair in conditions(groups[label])))
    described = {}
    for label in groups:
        found = sorted(pair for name, pair in gathered if name == label)
        both = len({side for _, side in found}) == 2
        phrases = [
            (_POROUS_WORDS if side else words)[patches[index].kind].format(_spell(patches[index].value))
            + (f" ({'porous' if side else 'fluid'} part)" if both else "")
            for index, side in found
        ]
        if phrases:
            described[label] = "; ".join(dict.fromkeys(phrases))
    return described


def _spell(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_spell, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)

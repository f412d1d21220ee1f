"""Groups that are made from a choice of cells or facets, after the mesh is read."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from dolfinx import la
from dolfinx.mesh import entities_to_geometry
from numpy.typing import NDArray

from meshes.domain import Domain, Group, matches

type Kind = Literal["regions", "boundaries", "interior"]
type Entities = NDArray[np.int32]


def midpoints(domain: Domain, dim: int, entities: Entities) -> NDArray[np.float64]:
    """One row for each cell or facet. Its rounding does not depend on the order of the nodes."""
    mesh = domain.mesh
    nodes = (
        mesh.geometry.dofmaps[0][entities] if dim == domain.dim else entities_to_geometry(mesh, dim, entities)
    )
    return np.column_stack([np.sort(x[nodes], axis=1).mean(axis=1) for x in mesh.geometry.x.T[: domain.dim]])


def with_ghosts(domain: Domain, dim: int, chosen: Entities) -> Entities:
    """The local entities, ghosts included, that any rank has chosen. Collective."""
    marker = la.vector(domain.mesh.topology.index_map(dim))
    marker.array[chosen] = 1.0
    marker.scatter_reverse(la.InsertMode.add)
    marker.scatter_forward()
    return np.flatnonzero(marker.array).astype(np.int32)


def with_groups(
    domain: Domain, kind: Kind, chosen: Mapping[str, Entities], shared: Mapping[str, Collection[Group]]
) -> Domain:
    """The domain with a new group for each choice, which includes ghosts. Collective.

    A new group takes the place of one with its name or number. It takes its members out of the other old
    groups, except those that it is ``shared`` with. A group that is left empty goes, and cells that are
    left in no group form the region ``untagged``.
    """
    old: tuple[Group, ...] = getattr(domain, kind)
    number = max((group.number for group in domain.regions + domain.boundaries + domain.interior), default=0)
    added, replaced = [], []
    for name, entities in chosen.items():
        same = matches(old, name)
        number += not same
        added.append(Group(same[0].number if same else number, name, entities))
        replaced += same

    def without(group: Group, others: list[Entities]) -> Group:
        return replace(
            group, entities=group.entities[~np.isin(group.entities, np.concatenate([[], *others]))]
        )

    groups = [
        without(group, [entities for name, entities in chosen.items() if group not in shared.get(name, ())])
        for group in old
        if group not in replaced
    ] + added
    if kind == "regions" and replaced:
        cells = np.unique(np.concatenate([group.entities for group in replaced]))
        rest = without(Group(number + 1, "untagged", cells), [group.entities for group in groups])
        earlier = [group for group in groups if group.name == rest.name]
        if earlier:
            rest = replace(earlier[0], entities=np.union1d(earlier[0].entities, rest.entities))
        groups = [group for group in groups if group not in earlier] + [rest]
    sizes = domain.comm.allreduce(np.array([len(group.entities) for group in groups]))
    kept = tuple(group for group, size in zip(groups, sizes, strict=True) if size)
    return replace(domain, **{kind: kept})  # type: ignore[arg-type]

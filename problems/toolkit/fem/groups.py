"""Groups of cells or facets that may overlap. Where they do, the first holds."""

from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.toolkit.case.errors import CaseError
from ranks.exchange import union


def first_holders(
    domain: Domain,
    dim: int,
    groups: Mapping[str, NDArray[np.int32]],
    *,
    agree: Callable[[str, str], bool],
    conflict: str,
) -> NDArray[np.int32]:
    """For each local entity of dimension ``dim``, the position of the first group that has it, or -1.

    Two groups that overlap must ``agree``, or the error says that they give ``conflict``. Collective.
    """
    entities = domain.mesh.topology.index_map(dim)
    holder = np.full(entities.size_local + entities.num_ghosts, -1, np.int32)
    overlaps = set()
    for index, members in enumerate(groups.values()):
        earlier = holder[members]
        overlaps |= {(index, other) for other in np.unique(earlier[earlier >= 0]).tolist()}
        holder[members[earlier < 0]] = index
    names, kind = list(groups), "regions" if dim == domain.dim else "boundaries"
    for index, other in sorted(union(domain.comm, overlaps)):
        if not agree(names[other], names[index]):
            raise CaseError(
                f"The {kind} '{names[other]}' and '{names[index]}' overlap and give {conflict}. "
                "Remove one, or make the groups disjoint in the mesh."
            )
    return holder


def region_field(domain: Domain) -> dict[str, fem.Function]:
    """The output field ``region``, with each cell's group number. A mesh of one region gets none."""
    if len(domain.regions) == 1:
        return {}
    region = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    for group in reversed(domain.regions):
        region.x.array[region.function_space.dofmap.list[group.entities, 0]] = group.number
    return {"region": region}

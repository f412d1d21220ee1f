"""Cutting solid regions out of a domain."""

import logging
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices, Members, MeshArrays
from meshes.distribute import distribute
from meshes.domain import Domain, Group, matches
from meshes.errors import MeshError
from meshes.interface import neighbours
from meshes.pieces import joined_pieces
from ranks.exchange import union

logger = logging.getLogger(__name__)


def without_regions(domain: Domain, names: Iterable[str | int]) -> Domain:
    """The domain without the cells of these regions, partitioned anew. Collective.

    A cell goes even if another region has it too. Each region's exposed surface becomes a boundary, named
    by ``surface_name``. An interior group keeps the facets that still have a cell on both sides; if it has
    only exposed ones, it becomes a boundary. Groups that are left empty move to ``cut_out`` and ``buried``.
    """
    solids = list(dict.fromkeys(domain.region(name) for name in names))
    if not solids:
        return domain
    cut = _Cut(domain, solids)
    if not cut.total(cut.cells):
        raise MeshError("The solid regions fill the whole mesh. Make at least one region fluid or porous.")
    regions = [cut.cells_of(group) for group in domain.regions]
    boundaries, interior = _facet_groups(domain, solids, cut)
    present = {group: cut.total(group.indices) > 0 for group in regions + boundaries + interior}

    def kept(groups: list[Members]) -> tuple[Members, ...]:
        return tuple(group for group in groups if present[group])

    def gone(groups: list[Members]) -> tuple[Group, ...]:
        return tuple(Group(g.number, g.name, np.empty(0, np.int32)) for g in groups if not present[g])

    pieces = cut.pieces()
    if pieces > domain.pieces:
        logger.warning("The solid regions leave %d separate pieces, and nothing passes between them.", pieces)
    arrays = MeshArrays(*cut.geometry(), kept(regions), kept(boundaries), kept(interior), pieces)
    return replace(
        distribute(domain.comm, arrays, partition=True),
        digest=domain.digest,
        data=domain.data,
        cut_out=domain.cut_out + gone(regions),
        buried=domain.buried + gone(boundaries + interior),
    )


def surface_name(domain: Domain, solid: Group) -> str:
    """The region's label. A region that has only a number N gives ``region_N`` if facets have that number."""
    taken = solid.name is None and matches(domain.boundaries + domain.interior, solid.label)
    return f"region_{solid.number}" if taken else solid.label


class _Cut:
    """The owned cells that stay. Their facets are counted as in ``Members``."""

    def __init__(self, domain: Domain, solids: list[Group]) -> None:
        self._mesh, self._map = domain.mesh, domain.mesh.topology.index_map(domain.dim)
        facets, beyond = neighbours(domain.mesh)
        self._stays = np.ones(len(facets), dtype=bool)
        for solid in solids:
            self._stays[solid.entities] = False
        self.cells = np.flatnonzero(self._stays[: self._map.size_local])
        self._facets, self._beyond = facets[self.cells].ravel(), beyond[self.cells].ravel()
        self.inside: NDArray[np.bool_] = (self._beyond >= 0) & self._stays[self._beyond]

    def total(self, indices: Indices) -> int:
        return self._mesh.comm.allreduce(len(indices))

    def cells_of(self, group: Group) -> Members:
        return Members(group.number, group.name, np.flatnonzero(np.isin(self.cells, group.entities)))

    def facets_of(self, group: Group) -> Members:
        return Members(group.number, group.name, np.flatnonzero(np.isin(self._facets, group.entities)))

    def facing(self, solid: Group) -> Indices:
        return np.flatnonzero(np.isin(self._beyond, solid.entities))

    def geometry(self) -> tuple[NDArray[np.float64], Indices]:
        """The owned points, used or not, and the cells."""
        geometry = self._mesh.geometry
        nodes = geometry.index_map()
        numbers = np.r_[np.arange(*nodes.local_range), nodes.ghosts]
        points = np.ascontiguousarray(geometry.x[: nodes.size_local, : geometry.dim])
        return points, numbers[geometry.dofmaps[0][self.cells]]

    def pieces(self) -> int:
        cells = np.repeat(self.cells, self._mesh.topology.dim + 1)
        labels, _ = joined_pieces(self._map, cells[self.inside], self._beyond[self.inside])
        return len(union(self._mesh.comm, np.unique(labels[self.cells]).tolist()))


def _facet_groups(domain: Domain, solids: list[Group], cut: _Cut) -> tuple[list[Members], list[Members]]:
    """The boundaries and the interior groups, empty ones included."""
    groups = {group: cut.facets_of(group) for group in domain.boundaries + domain.interior}
    number = max(group.number for group in domain.regions + domain.boundaries + domain.interior)
    surfaces = []
    for solid in solids:
        name, exposed = surface_name(domain, solid), cut.facing(solid)
        named = tuple(group for group in groups if group.name)
        namesakes = [g for g in matches(named, name) if cut.total(groups[g].indices)]
        if any(cut.total(np.setxor1d(groups[group].indices, exposed)) for group in namesakes):
            raise MeshError(
                f"The surface of the solid region '{solid.label}' becomes a boundary of that name, but other "
                f"facets are called '{namesakes[0].label}' already. Rename one of the two."
            )
        if not namesakes:
            number += 1
            surfaces.append(Members(number, name, exposed))

    boundaries, interior = [], []
    for members in groups.values():
        inner = members.indices[cut.inside[members.indices]]
        if not cut.total(inner):
            boundaries.append(members)
            continue
        if covered := cut.total(members.indices) - cut.total(inner):
            logger.info(
                "%d facets of the group '%s' lie against a solid, and leave it.", covered, members.label
            )
        interior.append(replace(members, indices=inner))
    return boundaries + surfaces, interior

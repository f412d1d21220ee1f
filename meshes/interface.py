"""The facets between two parts of a mesh."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import EntityMap, Mesh, create_submesh
from numpy.typing import NDArray

type Indices = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Interface:
    """The interface as a mesh of its own, which has no ghost cells and may have no cells on a rank.

    Its cell ``i`` is the parent's facet ``facets[i]``, and ``outside[i]`` and ``inside[i]`` are the
    (cell, local facet) on either side.
    """

    mesh: Mesh
    entity_map: EntityMap
    facets: Indices
    outside: Indices
    inside: Indices


def find_interface(
    mesh: Mesh, inside: NDArray[np.bool_], *, without: NDArray[np.bool_] | None = None
) -> Interface | None:
    """Where the cells flagged ``inside`` (ghosts included) meet the others, if anywhere, but on the facets
    flagged ``without``. Collective."""
    outer, inner = _facets_of(mesh, ~inside), _facets_of(mesh, inside)
    facets = np.flatnonzero((outer == 1) & (inner == 1)).astype(np.int32)
    facets = facets if without is None else facets[~without[facets]]
    if not mesh.comm.allreduce(facets.size):
        return None
    submesh, entity_map, _, _ = create_submesh(mesh, mesh.topology.dim - 1, facets)
    facets = entity_map.sub_topology_to_topology(np.arange(facets.size, dtype=np.int32), inverse=False)
    return Interface(submesh, entity_map, facets, sides(mesh, facets, ~inside), sides(mesh, facets, inside))


def facets_within(mesh: Mesh, cells: NDArray[np.bool_]) -> Indices:
    """The owned facets with a flagged cell on both sides."""
    return np.flatnonzero(_facets_of(mesh, cells) == 2).astype(np.int32)


def sides(mesh: Mesh, facets: Indices, cells: NDArray[np.bool_] | None = None) -> Indices:
    """A (cell, local facet) for each facet: its first cell, or its flagged one."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    links = mesh.topology.connectivity(dim - 1, dim)
    cell = links.array[links.offsets[facets]]
    if cells is not None:
        cell = np.where(cells[cell], cell, links.array[links.offsets[facets + 1] - 1])
    local = (_cell_facets(mesh)[cell] == facets[:, None]).argmax(axis=1)
    return np.column_stack([cell, local]).astype(np.int32)


def neighbours(mesh: Mesh) -> tuple[Indices, Indices]:
    """By local cell and local facet: the facet, and the cell beyond it, or -1 if this rank has none."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    links, facets = mesh.topology.connectivity(dim - 1, dim), _cell_facets(mesh)
    first, last = links.array[links.offsets[:-1]], links.array[links.offsets[1:] - 1]
    cells = np.arange(len(facets), dtype=np.int32)[:, None]
    return facets, np.where((first == last)[facets], -1, (first + last)[facets] - cells)


def _cell_facets(mesh: Mesh) -> Indices:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)


def _facets_of(mesh: Mesh, cells: NDArray[np.bool_]) -> NDArray[np.intp]:
    """How many flagged cells each owned facet has."""
    listed = _cell_facets(mesh)[cells].ravel()
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    return np.bincount(listed, minlength=owned)[:owned]

"""The two sides of a surface of facets inside a mesh. It may be curved, branched or in several pieces."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ranks.exchange import union
from ranks.graphs import Parts
from ranks.slices import Slices

type Indices = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Sheets:
    """For each of the owned ``facets``: the (cell, local facet) on its front and on its back, and its sheet.

    A sheet ends where the surface ends or branches, and all its facets face the same way. Sheets have the
    same numbers on every rank.
    """

    facets: Indices
    front: Indices
    back: Indices
    sheet: Indices
    count: int


def find_sheets(mesh: Mesh, facets: Indices) -> Sheets:
    """Orient interior facets, which may include ghosts. Collective."""
    topology, dim, comm = mesh.topology, mesh.topology.dim, mesh.comm
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets = facets[facets < topology.index_map(dim - 1).size_local]
    links = topology.connectivity(dim - 1, dim)
    cells = links.array[links.offsets[facets, None] + np.arange(2)]
    of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    sides = np.stack([cells, (of_cells[cells] == facets[:, None, None]).argmax(axis=2)], axis=2)

    vertices, mirrored = _corners(mesh, sides[:, 0])
    sheet, turned, count = _orient(Slices(comm, topology.index_map(0).size_local), vertices, mirrored)
    front, back = (sides[np.arange(len(facets)), turned ^ side].astype(np.int32) for side in (0, 1))
    return Sheets(facets, front, back, sheet, count)


def _corners(mesh: Mesh, sides: NDArray) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each facet's global vertices in ascending order, and whether they turn left as its cell sees them."""
    dim, (cells, opposite) = mesh.topology.dim, sides.T
    others = np.array([np.delete(np.arange(dim + 1), vertex) for vertex in range(dim + 1)])[opposite]
    local = mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[cells[:, None], others]
    vertices = mesh.topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)
    order = np.take_along_axis(others, vertices.argsort(axis=1), axis=1)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[:, None], np.column_stack([opposite, order])], :dim]
    return np.sort(vertices, axis=1), np.linalg.det(x[:, 1:] - x[:, :1]) < 0


def _orient(
    numbering: Slices, vertices: NDArray[np.int64], mirrored: NDArray[np.bool_]
) -> tuple[Indices, NDArray[np.intp], int]:
    """Each facet's sheet, 1 if it must be turned to run along each rim against its neighbour, and the number
    of sheets. The facets at a rim meet on the rank that owns its first vertex in the ``numbering``."""
    comm, (count, dim) = numbering.comm, vertices.shape
    rims = np.concatenate([vertices[:, list(kept)] for kept in combinations(range(dim), dim - 1)])
    facet = np.tile(np.arange(count), dim)
    direction = mirrored[facet] ^ np.repeat(np.arange(dim) % 2 == 1, count)
    # The graph's nodes are the faces: 2 i for facet i as it is, and 2 i + 1 for it turned.
    faces = Slices(comm, 2 * count)
    _, rims, face, direction = numbering.send(rims[:, 0], rims, faces.start + 2 * facet, direction)
    _, rim, users = np.unique(rims, axis=0, return_inverse=True, return_counts=True)
    shared = np.flatnonzero(users[rim] == 2)
    first, second = shared[np.argsort(rim[shared], kind="stable")].reshape(-1, 2).T

    start, end = face[first], face[second] + (direction[first] == direction[second])
    parts = (
        Parts(faces, *faces.send(np.r_[start, start ^ 1], np.r_[end, end ^ 1])).numbers()[0].reshape(-1, 2)
    )
    sheets = sorted(union(comm, np.unique(parts.min(axis=1)).tolist()))
    return np.searchsorted(sheets, parts.min(axis=1)).astype(np.int32), parts.argmin(axis=1), len(sheets)

"""From arrays to a distributed DOLFINx mesh with ghost cells and groups."""

from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from meshes.arrays import Indices, Members, MeshArrays, ranges, sorted_unique
from meshes.domain import Domain, Group
from ranks.exchange import Route
from ranks.slices import Slices


def distribute(comm: MPI.Intracomm, arrays: MeshArrays, *, partition: bool) -> Domain:
    """Build the domain. Collective.

    With ``partition`` a graph partitioner deals out the cells; without, each rank keeps those it brings.
    """
    dim = arrays.dim
    shape = "triangle" if dim == 2 else "tetrahedron"
    element = basix.ufl.element("Lagrange", shape, arrays.order, shape=(dim,))
    partitioner = None
    if comm.size > 1:
        method = graph.partitioner() if partition else _stay
        partitioner = create_cell_partitioner(method, GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, arrays.cells, ufl.Mesh(element), arrays.points, partitioner)

    mesh.topology.create_entities(dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.topology.connectivity(dim, dim - 1).array
    cell_groups = _follow(mesh, len(arrays.cells), arrays.regions, 1)
    facet_groups = _follow(mesh, len(arrays.cells), arrays.boundaries + arrays.interior, dim + 1)
    regions = tuple(
        Group(group.number, group.name, np.sort(cells).astype(np.int32))
        for group, cells in zip(arrays.regions, cell_groups, strict=True)
    )
    marked = tuple(
        Group(group.number, group.name, sorted_unique(facets[slots]))
        for group, slots in zip(arrays.boundaries + arrays.interior, facet_groups, strict=True)
    )
    exterior = len(arrays.boundaries)
    return Domain(mesh, regions, marked[:exterior], marked[exterior:], arrays.pieces)


def _stay(comm: MPI.Intracomm, parts: int, neighbours: Any, ghosting: bool) -> Any:
    """A partitioner that moves no cell, and ghosts each on the ranks of its neighbours."""
    count = len(neighbours.offsets) - 1
    cells = np.repeat(np.arange(count), np.diff(neighbours.offsets))
    ranks = Slices(comm, count).owners(neighbours.array)
    ghosted, ghost_ranks = np.divmod(sorted_unique((cells * parts + ranks)[ranks != comm.rank]), parts)
    # A cell's first destination is its owner.
    destinations = np.insert(np.full(count, comm.rank, dtype=np.int32), ghosted + 1, ghost_ranks)
    offsets = np.r_[0, np.cumsum(1 + np.bincount(ghosted, minlength=count))].astype(np.int32)
    return graph.adjacencylist(destinations, offsets)._cpp_object


def _follow(mesh: Mesh, brought: int, groups: Sequence[Members], slots: int) -> Iterator[Indices]:
    """Each group's members, ``cell * slots + slot``, renumbered for the owned and ghost cells of the mesh.

    Every rank asks the ranks that brought its cells which groups those belong to.
    """
    origins = Slices(mesh.comm, brought)
    original = np.asarray(mesh.topology.original_cell_index)
    route = Route(mesh.comm, origins.owners(original))
    asked = route.send(original)[0] - origins.start

    nothing = np.empty(0, dtype=np.int64)
    cells = np.concatenate([nothing, *(group.indices // slots for group in groups)])
    codes = np.concatenate([nothing, *(i * slots + g.indices % slots for i, g in enumerate(groups))])
    codes = codes[np.argsort(cells, kind="stable")].astype(np.int32)
    counts = np.bincount(cells, minlength=brought)
    first = np.cumsum(counts) - counts
    counts, codes = counts[asked], codes[ranges(first[asked], counts[asked])]
    # Both come back by ascending rank, and for each rank in the order of the questions.
    local = np.argsort(origins.owners(original), kind="stable")
    (codes,) = Route(mesh.comm, np.repeat(route.senders, counts)).send(codes)
    members = np.repeat(local, route.reply(counts)[local]) * slots + codes % slots
    for i in range(len(groups)):
        yield members[(codes >= i * slots) & (codes < (i + 1) * slots)]

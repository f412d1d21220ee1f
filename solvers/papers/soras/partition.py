"""Partitions of a mesh into any number of parts, which are the same on any number of ranks."""

import os

from mpi4py import MPI

import numpy as np
from dolfinx import graph
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from solvers.core.errors import SetupError
from solvers.matrices.sparse import from_triplets

type Labels = NDArray[np.int32]

_GRAPH_NODES = 100_000  # the most that one rank is given to partition
_SMOOTHING_PASSES = 4


def strip_partition(mesh: Mesh, count: int) -> Labels:
    """The part of each owned cell, for ``count`` equally wide strips across the longest side. Collective."""
    _check_count(mesh, count)
    lower, upper = bounding_box(mesh)
    axis = int(np.argmax((upper - lower) >= (1 - 1e-9) * (upper - lower).max()))
    position = (_centroids(mesh)[:, axis] - lower[axis]) / (upper[axis] - lower[axis])
    labels = (count * position + 1e-9).astype(np.int32)
    empty = np.count_nonzero(mesh.comm.allreduce(np.bincount(labels, minlength=count)) == 0)
    if empty:
        raise SetupError(
            f"{empty} of the {count} strips hold no cell. "
            "Use fewer subdomains, a finer mesh or a graph partition."
        )
    return labels


def graph_partition(mesh: Mesh, count: int) -> Labels:
    """The part of each owned cell, for ``count`` parts of equal size with short interfaces. Collective.

    SCOTCH partitions the graph of the cells. They are numbered along a space-filling curve, so the graph
    does not depend on the ranks. On a large mesh, runs of cells along the curve are merged first.
    """
    cells = _check_count(mesh, count)
    nodes = min(cells, max(_GRAPH_NODES, 50 * count))
    node = _equal_runs(mesh.comm, _curve_position(mesh), nodes)
    if count == 1 or 4 * count > cells:  # SCOTCH leaves some parts empty when they are this small
        return (node * count // nodes).astype(np.int32)

    dim = mesh.topology.dim
    facets = cell_entities(mesh, dim - 1)
    facet_map = mesh.topology.index_map(dim - 1)
    touching = entity_counts(facet_map, facets, indicator(node, nodes))[: facet_map.size_local]
    links = mesh.comm.reduce((touching.T @ touching).tocsr())
    parts = None
    if mesh.comm.rank == 0:
        links = (sparse.triu(links, 1) + sparse.tril(links, -1)).tocsr().sorted_indices()
        adjacency = graph.adjacencylist(links.indices.astype(np.int64), links.indptr.astype(np.int32))
        # Where SCOTCH is built with threads, as on conda-forge, their races would decide the partition.
        os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
        parts = np.array(graph.partitioner_scotch()(MPI.COMM_SELF, count, adjacency._cpp_object, False).array)
    parts = mesh.comm.bcast(parts)
    if len(np.unique(parts)) < count:
        return (node * count // nodes).astype(np.int32)
    return _smoothed(mesh, parts[node], count)


def bounding_box(mesh: Mesh) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The lower and the upper corner of the mesh. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    corners = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    return -corners[0], corners[1]


def cell_entities(mesh: Mesh, dim: int) -> NDArray[np.int32]:
    """The vertices, edges or facets of each owned cell, as rows. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    per_cell = mesh.ufl_cell().num_sub_entities(dim)
    owned = topology.index_map(topology.dim).size_local
    return topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)[:owned]


def indicator(columns: NDArray[np.integer], width: int) -> sparse.csr_array:
    """The matrix whose row i has ones at ``columns[i]``, which is one index or several."""
    step = 1 if columns.ndim == 1 else columns.shape[1]
    starts = np.arange(0, columns.size + 1, step, dtype=np.int32)
    ones = np.ones(columns.size, dtype=np.int32)
    return sparse.csr_array((ones, columns.astype(np.int32).ravel(), starts), shape=(len(columns), width))


def entity_counts(
    entity_map: IndexMap, entities: NDArray[np.int32], members: sparse.csr_array
) -> sparse.csr_array:
    """How many cells of each set touch each local entity, counted over all ranks. Collective.

    Both ``entities`` and ``members`` have a row for each owned cell; ``members`` has a column for each set.
    """
    size = entity_map.size_local + entity_map.num_ghosts
    counts = (members.T.tocsr() @ indicator(entities, size)).T.tocsr()
    if entity_map.comm.size == 1:
        return counts
    numbers = entity_map.local_to_global(np.arange(size, dtype=np.int32)).astype(PETSc.IntType)
    entries = counts.tocoo()
    comm, sets = entity_map.comm, counts.shape[1]
    sizes = ((entity_map.size_local, None), (sets if comm.rank == 0 else 0, None))
    total = from_triplets(comm, sizes, numbers[entries.row], entries.col, entries.data.astype(float))
    rows = PETSc.IS().createGeneral(numbers, comm=MPI.COMM_SELF)
    columns = PETSc.IS().createStride(sets, 0, 1, comm=MPI.COMM_SELF)
    starts, indices, values = total.createSubMatrices(rows, columns)[0].getValuesCSR()
    total.destroy()
    return sparse.csr_array((values.astype(np.int32), indices, starts), shape=counts.shape)


def _smoothed(mesh: Mesh, labels: Labels, count: int) -> Labels:
    """Move each cell to the part that prevails around its vertices. Ragged interfaces cost iterations."""
    vertices, vertex_map = cell_entities(mesh, 0), mesh.topology.index_map(0)
    incidence = indicator(vertices, vertex_map.size_local + vertex_map.num_ghosts)
    before = mesh.comm.allreduce(np.bincount(labels, minlength=count))
    for _ in range(_SMOOTHING_PASSES):
        members = indicator(labels, count)
        votes = 2 * (incidence @ entity_counts(vertex_map, vertices, members)) + members  # ties stay
        ranked = votes.data.astype(np.int64) * count + votes.indices
        moved = (np.maximum.reduceat(ranked, votes.indptr[:-1]) % count).astype(np.int32)
        if (mesh.comm.allreduce(np.bincount(moved, minlength=count)) < 0.8 * before).any():
            break
        labels = moved
    return labels


def _check_count(mesh: Mesh, count: int) -> int:
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    if count < 1:
        raise SetupError(f"There must be at least one subdomain, not {count}.")
    if count > cells:
        raise SetupError(
            f"There are more subdomains ({count}) than cells ({cells}). Use fewer subdomains or a finer mesh."
        )
    return cells


def _centroids(mesh: Mesh) -> NDArray[np.float64]:
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    corners = mesh.geometry.dofmaps[0][:owned, : mesh.ufl_cell().num_vertices]
    return sum(mesh.geometry.x[corner, : mesh.geometry.dim] for corner in corners.T) / corners.shape[1]


def _curve_position(mesh: Mesh) -> NDArray[np.int64]:
    """The position of each owned cell along Morton's curve."""
    lower, upper = bounding_box(mesh)
    bits = 60 // len(lower)
    # The odd offset keeps the centroids of a uniform grid off the lattice, where rounding would decide.
    lattice = (((_centroids(mesh) - lower) / (upper - lower).max() + np.e / 100) * 0.9 * 2**bits).astype(
        np.int64
    )
    position = np.zeros(len(lattice), dtype=np.int64)
    for bit in reversed(range(bits)):
        for coordinate in lattice.T:
            position = 2 * position + ((coordinate >> bit) & 1)
    return position


def _equal_runs(comm: MPI.Intracomm, keys: NDArray[np.int64], runs: int) -> NDArray[np.int64]:
    """Split all ranks' keys, in sorted order, into equally long runs, and give the run of each local key."""
    ordered = np.sort(keys)
    wanted = np.arange(1, runs) * comm.allreduce(len(keys)) // runs
    first = np.zeros(runs - 1, dtype=np.int64)  # the first key of each later run, found bit by bit
    for bit in reversed(range(60)):
        below = ordered.searchsorted(first | 1 << bit)
        comm.Allreduce(MPI.IN_PLACE, below)
        first[below <= wanted] |= 1 << bit
    return first.searchsorted(keys, side="right")

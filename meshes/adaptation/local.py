"""Local refinement that keeps groups, and keeps curved cells curved."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.adaptation.lineage import Lineage, Move, sides_within
from meshes.adaptation.subdivision import Array, Subdivision
from meshes.arrays import Indices, Members, MeshArrays
from meshes.distribute import distribute
from meshes.domain import Domain, Group
from meshes.preparation.simplices import EDGES, with_edge_nodes
from meshes.preparation.tidy import bulges

_IMBALANCE = 1.1


def refine_at(domain: Domain, halvings: NDArray[np.integer], *, order: int = 1) -> tuple[Domain, Lineage]:
    """Halve the edges at vertex ``i`` of the owned cell ``c``, ``halvings[c, i]`` times over. Collective.

    A vertex takes the largest count that a cell gives it, and a new one the lesser of its edge's ends.
    Children fill their parent's shape exactly. They are dealt out anew if a rank would have too many.
    They have at least this ``order``.
    """
    comm, parts = domain.comm, Subdivision(domain.mesh)
    parts.halve(halvings)
    count, ancestors = len(parts.cells), parts.ancestors
    arrays = MeshArrays(*_nodes(domain.mesh, parts, order), *_groups(domain, parts), domain.pieces)
    uneven = comm.allreduce(count, op=MPI.MAX) > _IMBALANCE * comm.allreduce(count) / comm.size + 1
    fine = distribute(comm, arrays, partition=uneven)
    move = Move(fine.mesh, count)
    lineage = Lineage(move.forward(parts.corners), lambda rows: move.forward(rows[ancestors]))
    return replace(fine, data=domain.data, cut_out=domain.cut_out, buried=domain.buried), lineage


def _nodes(mesh: Mesh, parts: Subdivision, order: int) -> tuple[Array, Indices]:
    """The owned points, and the cells by global numbers."""
    dim, coarse = parts.dim, mesh.geometry.dofmaps[0]
    points, cells, sharing, used = parts.points, parts.cells, parts.sharing, parts.used()
    curved = coarse.shape[1] > dim + 1
    if curved or order == 2:
        ends, of_cells, shared = parts.edges()
        sharing = sharing.with_middles(shared, len(points) + np.arange(len(ends)))
        cells, used = np.hstack([cells, len(points) + of_cells]), np.r_[used, np.ones(len(ends), dtype=bool)]
        points = np.concatenate([points, points[ends].mean(axis=1)])
    if curved:
        # As a sum of bulges, so that a point on a side such as x = 0 stays exactly on it.
        weights = 4 * with_edge_nodes(parts.corners)[:, :, EDGES[dim]].prod(axis=3)
        points[cells] += weights @ bulges(mesh.geometry.x[:, :dim], coarse)[parts.ancestors]
    numbers, owned = sharing.numbers(used)
    return points[owned], numbers[cells]


def _groups(
    domain: Domain, parts: Subdivision
) -> tuple[tuple[Members, ...], tuple[Members, ...], tuple[Members, ...]]:
    """The regions, the boundaries and the interior groups."""
    dim, topology = domain.dim, domain.mesh.topology
    sides = sides_within(parts.corners).ravel()
    slots = np.flatnonzero(sides >= 0)
    ancestors = parts.ancestors[slots // (dim + 1)]
    facets = topology.connectivity(dim, dim - 1).array[ancestors * (dim + 1) + sides[slots]]

    def cells_of(group: Group) -> Members:
        return Members(group.number, group.name, np.flatnonzero(np.isin(parts.ancestors, group.entities)))

    def facets_of(group: Group) -> Members:
        return Members(group.number, group.name, slots[np.isin(facets, group.entities)])

    return (
        tuple(map(cells_of, domain.regions)),
        tuple(map(facets_of, domain.boundaries)),
        tuple(map(facets_of, domain.interior)),
    )

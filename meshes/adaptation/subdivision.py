"""Passes of local refinement on one rank's cells, taken as straight."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.adaptation.patterns import FACE_EDGES, divide
from meshes.adaptation.sharing import Sharing
from meshes.adaptation.vertices import owned_nodes, owned_vertices
from meshes.arrays import Indices
from meshes.preparation.simplices import EDGES, with_edge_nodes

type Array = NDArray[np.float64]
type Flags = NDArray[np.bool_]

_LONGER = 1.15
"""An edge is halved only along with the longest of its triangle, if that is so many times as long."""
_NEEDLE = 0.4
"""The long edges of a triangle are halved together if the third is so much shorter."""
_SKEW = (1.0, 0.7548776662466927, 0.5698402909980532)  # no grid has a row at right angles to this


class Subdivision:
    """The owned cells of a mesh, as they are divided. Collective, as are the methods.

    Cell ``c`` lies in the mesh's cell ``ancestors[c]``, where its vertices have the barycentric coordinates
    ``corners[c]``. Every choice is made from the coordinates, so the ranks and the numbering play no part.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.dim = dim = mesh.topology.dim
        count, vertices = mesh.topology.index_map(dim).size_local, mesh.topology.index_map(0)
        self.cells = owned_vertices(mesh).astype(np.int64)
        self.points = np.zeros((vertices.size_local + vertices.num_ghosts, dim))
        self.points[self.cells] = mesh.geometry.x[owned_nodes(mesh)[:, : dim + 1], :dim]
        self.sharing = Sharing.of(mesh.comm, vertices, self.used())
        self.ancestors = np.arange(count)
        self.corners = np.tile(np.eye(dim + 1), (count, 1, 1))

    def used(self) -> Flags:
        """Which points are vertices of the cells. Not collective."""
        return np.bincount(self.cells.ravel(), minlength=len(self.points)) > 0

    def edges(self) -> tuple[Indices, Indices, Sharing]:
        """The ends of each edge, the edges of each cell, and the edges that other ranks have too."""
        first, second = (self.cells[:, end] for end in EDGES[self.dim].T)
        keys = np.minimum(first, second) * len(self.points) + np.maximum(first, second)
        keys, of_cells = np.unique(keys, return_inverse=True)
        ends = np.column_stack(np.divmod(keys, max(len(self.points), 1)))
        return ends, of_cells.reshape(first.shape), self.sharing.of_edges(ends, len(self.points))

    def halve(self, halvings: NDArray[np.integer]) -> None:
        """Halve the edges at vertex ``i`` of cell ``c``, ``halvings[c, i]`` times over."""
        left = np.zeros(len(self.points), dtype=np.int64)
        np.maximum.at(left, self.cells.ravel(), halvings.ravel().astype(np.int64))
        self.sharing.maximise(left)
        for _ in range(self.sharing.comm.allreduce(int(left.max(initial=0)), op=MPI.MAX)):
            parents = self._pass(left > 0)
            left = np.r_[left, left[parents].min(axis=1)] - 1

    def _pass(self, chosen: Flags) -> Indices:
        """Halve the edges at the chosen vertices. Return the two ends between which each new vertex lies."""
        ends, of_cells, shared = self.edges()
        first, second = self.points[ends.T]
        squares = _rounded(np.square(second - first).sum(axis=1))
        marked = chosen[ends[:, 0]] | chosen[ends[:, 1]]
        _close(marked, *_implications(of_cells[:, FACE_EDGES[self.dim]].reshape(-1, 3), squares), shared)

        halved = np.flatnonzero(marked)
        x = (first[halved] + second[halved]) / 2
        along = (x * _SKEW[: self.dim]).sum(axis=1)
        order = np.lexsort([*x.T, along, -squares[halved]])
        turns = np.full(len(ends), -1)
        turns[halved[order]] = np.arange(len(halved))
        middles = np.where(marked, len(self.points) + turns, -1)
        self.points = np.concatenate([self.points, x[order]])
        self.sharing = self.sharing.with_middles(shared, middles)
        if len(halved):
            self._divide(turns[of_cells], middles[of_cells])
        return ends[halved[order]]

    def _divide(self, turns: Indices, middles: Indices) -> None:
        split = (turns >= 0).any(axis=1)
        nodes = np.hstack([self.cells[split], middles[split]])
        parents, children = divide(turns[split], with_edge_nodes(self.points[self.cells[split]]))
        corners = with_edge_nodes(self.corners[split])[parents[:, None], children]
        self.cells = np.concatenate([self.cells[~split], nodes[parents[:, None], children]])
        self.corners = np.concatenate([self.corners[~split], corners])
        self.ancestors = np.r_[self.ancestors[~split], self.ancestors[split][parents]]


def _rounded(values: Array) -> Array:
    """To six digits, so that lengths that differ by rounding are equal."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(fractions * 2**20), exponents - 20)


def _implications(triangles: Indices, squares: Array) -> tuple[Indices, Indices]:
    """Pairs of edges of which the first may be halved only if the second is.

    The longest edge keeps the angles from closing. The rule for needles keeps them from opening: it carries
    a cut across a stack of thin layers, and not along it.
    """
    edges = np.ascontiguousarray(triangles.T)
    lengths = squares[edges]
    longest, shortest = lengths.max(axis=0), lengths.min(axis=0)
    causes, effects = [], []
    for e in range(3):
        short = _LONGER**2 * lengths[e] < longest
        across_needle = shortest < _NEEDLE**2 * lengths[e]
        for f, g in ((e - 1, e - 2), (e - 2, e - 1)):
            follows = np.flatnonzero((short | across_needle) & (lengths[f] >= lengths[g]))
            causes.append(edges[e][follows])
            effects.append(edges[f][follows])
    return np.concatenate(causes), np.concatenate(effects)


def _close(marked: Flags, causes: Indices, effects: Indices, shared: Sharing) -> None:
    """Mark all the edges that follow from those that are marked, on any rank."""
    while True:
        while len(new := effects[marked[causes] & ~marked[effects]]):
            marked[new] = True
        before = np.count_nonzero(marked)
        shared.maximise(marked)
        if not shared.comm.allreduce(np.count_nonzero(marked) > before, op=MPI.LOR):
            return

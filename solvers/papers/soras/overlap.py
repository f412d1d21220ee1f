"""Overlapping subdomains grown from a partition of the cells, with the weights of a partition of unity."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy import sparse

from solvers.core.errors import SetupError
from solvers.papers.soras.partition import Labels, cell_entities, entity_counts, indicator

type PartitionOfUnity = Literal["pu1", "pu2"]


@dataclass(frozen=True)
class Piece:
    """The cells of one subdomain that this rank owns. Each array has a row for each cell.

    ``depth`` is the layer in which each vertex of the cell joined the subdomain: 0 on the closure of the
    original part. ``interface`` marks the cell's facets that have a cell outside the subdomain behind them.
    """

    subdomain: int
    cells: NDArray[np.int32]
    depth: NDArray[np.int32]
    interface: NDArray[np.bool_]


class Overlap:
    """The parts of a partition, grown until neighbours share a band ``width`` cells wide. Collective.

    One layer adds every cell that shares a vertex with the subdomain. If the width is odd, the last layer
    grows into the parts with higher numbers only. ``owners`` gives each subdomain a rank: as far as an even
    spread allows, the one that has most of its cells.
    """

    def __init__(self, mesh: Mesh, labels: Labels, width: int) -> None:
        self.width = width
        self.count = _count_parts(mesh, labels)
        if width < 0:
            raise SetupError(f"The overlap is a number of cells, so it cannot be {width}.")
        topology = mesh.topology
        self._vertices = cell_entities(mesh, 0)
        self._facets = cell_entities(mesh, topology.dim - 1)
        self.owners = _owners(mesh.comm, np.bincount(labels, minlength=self.count))

        members = indicator(labels, self.count)
        reached = entity_counts(topology.index_map(0), self._vertices, members).sign()
        incidence = indicator(self._vertices, reached.shape[0])
        presence = reached  # in how many stages of the growth each vertex belonged to each subdomain
        self._layers = (width + 1) // 2
        for layer in range(1, self._layers + 1):
            grown = incidence @ reached
            if 2 * layer > width:
                grown.data[grown.indices > np.repeat(labels, np.diff(grown.indptr))] = 0
            members = (members + grown).sign()
            reached = entity_counts(topology.index_map(0), self._vertices, members).sign()
            presence = presence + reached
        self._members, self._presence = members.tocsc(), presence.tocsc()

        facet_map = topology.index_map(topology.dim - 1)
        self._inside = entity_counts(facet_map, self._facets, members).tocsc()
        self._sides = entity_counts(facet_map, self._facets, indicator(np.zeros_like(labels), 1)).sum(axis=1)

    def pieces(self) -> Iterator[Piece]:
        """This rank's share of each subdomain that it has cells of."""
        presence = np.zeros(self._presence.shape[0], dtype=np.int32)
        inside = np.zeros(self._inside.shape[0], dtype=np.int32)
        for subdomain in np.flatnonzero(np.diff(self._members.indptr)).tolist():
            cells, _ = _column(self._members, subdomain)
            np.put(presence, *_column(self._presence, subdomain))
            np.put(inside, *_column(self._inside, subdomain))
            facets = self._facets[cells]
            depth = self._layers + 1 - presence[self._vertices[cells]]
            yield Piece(subdomain, cells, depth, inside[facets] < self._sides[facets])

    def weights(self, depth: NDArray[np.int32], kind: PartitionOfUnity) -> NDArray[np.float64]:
        """The weights at vertices of this depth, before they are scaled to sum to one.

        PU1 is one on the original part and zero outside. PU2 falls linearly from there to the interface.
        """
        if kind == "pu1" or self.width == 0:
            return (depth == 0).astype(float)
        return np.maximum(1 - 2 * depth / self.width, 0.0)


def _column(matrix: sparse.csc_array, index: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    entries = slice(matrix.indptr[index], matrix.indptr[index + 1])
    return matrix.indices[entries], matrix.data[entries]


def _count_parts(mesh: Mesh, labels: Labels) -> int:
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    valid = labels.shape == (owned,) and labels.dtype.kind in "iu" and labels.min(initial=0) >= 0
    if not mesh.comm.allreduce(valid, op=MPI.LAND):
        raise SetupError("A partition gives each cell that the rank owns a whole number, counted from 0.")
    count = mesh.comm.allreduce(int(labels.max(initial=0)), op=MPI.MAX) + 1
    empty = np.flatnonzero(mesh.comm.allreduce(np.bincount(labels, minlength=count)) == 0)
    if len(empty):
        raise SetupError(f"Part {empty[0]} of the partition has no cell. Number the parts without gaps.")
    return count


def _owners(comm: MPI.Intracomm, cells: NDArray[np.int64]) -> NDArray[np.int64]:
    """A rank for each subdomain, given how many of its cells this rank has."""
    claims = cells * comm.size + comm.rank
    comm.Allreduce(MPI.IN_PLACE, claims, op=MPI.MAX)
    owners = claims % comm.size
    load = np.zeros(comm.size, dtype=int)
    for subdomain in np.argsort(-claims, kind="stable"):
        if load[owners[subdomain]] * comm.size >= len(cells):
            owners[subdomain] = load.argmin()
        load[owners[subdomain]] += 1
    return owners

"""The vertices or edges that a rank has in common with each of its neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from meshes.arrays import Indices

_TAG = 7301


@dataclass(frozen=True, eq=False)
class Sharing:
    """``common[rank]`` lists local items, in the order in which that rank lists them too.

    The methods are collective, and send messages only to those ranks.
    """

    comm: MPI.Intracomm
    common: Mapping[int, Indices]

    @classmethod
    def of(cls, comm: MPI.Intracomm, items: IndexMap, used: NDArray[np.bool_]) -> Self:
        """The items of an index map that both ranks use."""
        if comm.size == 1:
            return cls(comm, {})
        sharers = items.index_to_dest_ranks(_TAG + 1)
        local = np.repeat(np.arange(len(used)), np.diff(sharers.offsets))
        order = np.argsort(np.r_[np.arange(*items.local_range), items.ghosts][local])
        local, ranks = local[order], sharers.array[order]
        known = cls(comm, {rank: local[ranks == rank] for rank in np.unique(ranks).tolist()})
        theirs = known._swap({rank: used[rows] for rank, rows in known.common.items()})
        common = {rank: rows[used[rows] & theirs[rank]] for rank, rows in known.common.items()}
        return cls(comm, {rank: rows for rank, rows in common.items() if len(rows)})

    def of_edges(self, ends: Indices, vertices: int) -> "Sharing":
        """The common edges, given the common vertices."""
        candidates, codes = {}, {}
        for rank, rows in self.common.items():
            places = np.full(vertices, -1)
            places[rows] = np.arange(len(rows))
            first, second = places[ends.T]
            candidates[rank] = both = np.flatnonzero((first >= 0) & (second >= 0))
            codes[rank] = np.minimum(first, second)[both] * len(rows) + np.maximum(first, second)[both]
        common = {
            rank: candidates[rank][np.intersect1d(codes[rank], theirs, True, return_indices=True)[1]]
            for rank, theirs in self._swap(codes).items()
        }
        return Sharing(self.comm, common)

    def with_middles(self, edges: "Sharing", middles: Indices) -> "Sharing":
        """These vertices and the new ones ``middles[edge]``, which is -1 for an edge that has none."""
        new = {rank: middles[rows] for rank, rows in edges.common.items()}
        return Sharing(self.comm, {r: np.r_[rows, new[r][new[r] >= 0]] for r, rows in self.common.items()})

    def maximise(self, values: NDArray[Any]) -> None:
        """Give each item the largest value that any rank has for it."""
        for rank, theirs in self._swap({rank: values[rows] for rank, rows in self.common.items()}).items():
            values[self.common[rank]] = np.maximum(values[self.common[rank]], theirs)

    def numbers(self, used: NDArray[np.bool_]) -> tuple[Indices, NDArray[np.bool_]]:
        """A global number for each item in use, and which of them this rank owns."""
        owned = used.copy()
        for rank, rows in self.common.items():
            owned[rows] &= rank > self.comm.rank
        start = self.comm.exscan(int(owned.sum())) or 0
        numbers = np.where(owned, start + np.cumsum(owned) - 1, -1)
        self.maximise(numbers)
        return numbers, owned

    def _swap(self, parcels: Mapping[int, NDArray[Any]]) -> dict[int, NDArray[Any]]:
        requests = [self.comm.isend(parcel, rank, _TAG) for rank, parcel in parcels.items()]
        received = {rank: self.comm.recv(source=rank, tag=_TAG) for rank in parcels}
        MPI.Request.waitall(requests)
        return received

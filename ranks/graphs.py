"""The connected parts of a graph that is spread over the ranks, and colours for the graph of the ranks."""

from collections.abc import Collection
from itertools import count

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ranks.exchange import Route, exchange_with
from ranks.slices import Indices, Slices


def components(first: NDArray, second: NDArray, size: int) -> tuple[int, NDArray]:
    """The number of connected parts of a graph with these edges, and the part of each node. On one rank."""
    links = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(links, directed=False)


class Parts:
    """The connected parts of a graph on the ``nodes``. Collective, as are the methods.

    Edge i leads from this rank's node ``near[i]``, counted from 0, to the global node ``far[i]``. Only ranks
    that share an edge talk, in one round for each border on the way through a part.
    """

    def __init__(self, nodes: Slices, near: NDArray[np.integer], far: NDArray[np.integer]) -> None:
        self._nodes, comm = nodes, nodes.comm
        inside = nodes.owners(far) == comm.rank
        self._count, self._piece = components(near[inside], far[inside] - nodes.start, nodes.size)
        self._pieces = pieces = Slices(comm, self._count)
        beyond = nodes.fetch(pieces.start + self._piece.astype(np.int64), far[~inside])
        self._near, beyond = np.unique([self._piece[near[~inside]], beyond], axis=1)
        self._route = Route(comm, pieces.owners(beyond))
        self._far = self._route.send(beyond)[0] - pieces.start
        self._own = pieces.start + np.arange(self._count)
        self._roots = self._least(self._own)

    @property
    def homes(self) -> Indices:
        """For each node, the lowest rank that holds some of its part. Not collective."""
        return self._pieces.owners(self._roots)[self._piece]

    def numbers(self) -> tuple[Indices, int]:
        """The part of each node, and their number. They are in the order of their first nodes."""
        first = self._roots == self._own
        parts = Slices(self._nodes.comm, int(first.sum()))
        numbers = np.where(first, parts.start + first.cumsum() - 1, parts.total)
        return self._least(numbers)[self._piece], parts.total

    def _least(self, values: Indices) -> Indices:
        """For each piece, the least of the values of the pieces in its part."""
        while True:
            least = values.copy()
            np.minimum.at(least, self._far, self._route.send(least[self._near])[0])
            np.minimum.at(least, self._near, self._route.reply(least[self._far]))
            if self._nodes.comm.allreduce(np.array_equal(least, values), op=MPI.LAND):
                return least
            values = least


def colour_of_rank(comm: MPI.Intracomm, neighbours: Collection[int]) -> int:
    """The least number that no lower neighbour has. The ``neighbours`` must name this rank in turn."""
    taken = set(exchange_with(comm, dict[int, int](), (r for r in neighbours if r < comm.rank)).values())
    colour = next(colour for colour in count() if colour not in taken)
    exchange_with(comm, {rank: colour for rank in neighbours if rank > comm.rank}, ())
    return colour

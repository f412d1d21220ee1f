"""Arrays of which each rank holds some consecutive rows."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ranks.exchange import Route

type Indices = NDArray[np.int64]


def anywhere(comm: MPI.Intracomm, flags: ArrayLike) -> bool:
    """Whether any rank has a flag that is set. Collective."""
    return comm.allreduce(bool(np.any(flags)), op=MPI.LOR)


class Slices:
    """The ranks' ``size`` rows laid end to end; this rank's begin at ``start``. Collective."""

    def __init__(self, comm: MPI.Intracomm, size: int) -> None:
        self._starts = np.zeros(comm.size + 1, np.int64)
        comm.Allgather(np.array([size], np.int64), self._starts[1:])
        self._starts = self._starts.cumsum()
        self.comm, self.size = comm, size
        self.start, self.total = int(self._starts[comm.rank]), int(self._starts[-1])

    def owners(self, rows: NDArray[np.integer]) -> Indices:
        """The rank that holds each of some global rows."""
        return np.searchsorted(self._starts, rows, side="right") - 1

    def send(self, rows: NDArray[np.integer], *arrays: NDArray[Any]) -> list[NDArray[Any]]:
        """All ranks' global ``rows`` that lie here, from 0, and the rows of ``arrays`` that go with them.

        This rank's own come first. Collective.
        """
        if self.comm.size == 1:
            return [rows, *arrays]
        stays = self._holds(rows)
        away = np.flatnonzero(~stays)
        arrived = Route(self.comm, self.owners(rows[away])).send(*(a[away] for a in (rows, *arrays)))
        rows, *rest = (np.concatenate([a[stays], b]) for a, b in zip((rows, *arrays), arrived, strict=True))
        return [rows - self.start, *rest]

    def fetch(self, values: NDArray[Any], rows: NDArray[np.integer]) -> NDArray[Any]:
        """Any global ``rows``, in an array of any shape, of the ranks' ``values``. Collective."""
        if self.comm.size == 1:
            return values[rows]
        stays = self._holds(rows)
        wanted, which = np.unique(rows[~stays], return_inverse=True)
        route = Route(self.comm, self.owners(wanted))
        answers = route.reply(values[route.send(wanted)[0] - self.start])
        places = rows - self.start
        places[~stays] = len(values) + which
        return np.concatenate([values, answers])[places]

    def balanced(self, rows: Indices) -> Indices:
        """A rank for each of some items, which never falls as their ``rows`` rise. Collective.

        Items of one row stay together, and apart from that every rank gets as many.
        """
        distinct, which, counts = np.unique(rows, return_inverse=True, return_counts=True)
        route = Route(self.comm, self.owners(distinct))
        asked, counts = route.send(distinct, counts)
        loads = np.bincount(asked - self.start, counts, self.size).astype(np.int64)
        items = Slices(self.comm, int(loads.sum()))
        before = items.start + loads.cumsum() - loads
        return route.reply(before[asked - self.start] * self.comm.size // max(items.total, 1))[which]

    def _holds(self, rows: NDArray[np.integer]) -> NDArray[np.bool_]:
        return (rows >= self.start) & (rows < self.start + self.size)

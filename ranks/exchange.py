"""Messages to a few ranks, which need not know that any are coming."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

_UNANNOUNCED, _EXPECTED = 7301, 7302  # tags


def exchange[T](comm: MPI.Intracomm, parcels: Mapping[int, T]) -> dict[int, T]:
    """Send each parcel to its rank, and give those that arrive, by ascending sender. Collective.

    Beside the parcels it costs two barriers (Hoefler, Siebert and Lumsdaine 2010).
    """
    arrived = {rank: parcel for rank, parcel in parcels.items() if rank == comm.rank}
    if comm.size == 1:
        return arrived
    sends = [comm.issend(parcel, rank, _UNANNOUNCED) for rank, parcel in parcels.items() if rank != comm.rank]
    status, barrier = MPI.Status(), None
    while barrier is None or not barrier.Test():
        if message := comm.improbe(tag=_UNANNOUNCED, status=status):
            arrived[status.source] = message.recv()
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
        else:
            os.sched_yield()  # there may be more ranks than cores
    comm.Barrier()  # or a slow rank could take a parcel of the next exchange for one of this
    return dict(sorted(arrived.items()))


def exchange_with[T](comm: MPI.Intracomm, parcels: Mapping[int, T], senders: Iterable[int]) -> dict[int, T]:
    """``exchange`` among ranks that know their ``senders``. No other rank takes part or waits."""
    sends = [comm.isend(parcel, rank, _EXPECTED) for rank, parcel in parcels.items() if rank != comm.rank]
    arrived = {
        rank: parcels[rank] if rank == comm.rank else comm.recv(source=rank, tag=_EXPECTED)
        for rank in sorted(senders)
    }
    MPI.Request.Waitall(sends)
    return arrived


def relay[T](comm: MPI.Intracomm, step: Callable[[T], T], start: T) -> T:
    """What is left of ``start`` when each rank in turn has applied its ``step``. Collective."""
    value = step(comm.recv(source=comm.rank - 1, tag=_EXPECTED) if comm.rank else start)
    if comm.rank + 1 < comm.size:
        comm.send(value, comm.rank + 1, _EXPECTED)
    return comm.bcast(value, root=comm.size - 1)


def union[T: Hashable](comm: MPI.Intracomm, items: Iterable[T]) -> set[T]:
    """The distinct items of all ranks. No message is longer than the result. Collective."""
    return comm.allreduce(set(items), op=set.union)


class Route:
    """The way of items to the ranks ``destinations``, and of answers back. The methods are collective.

    An item is a row of any array. Items arrive by ascending sender, and those of one sender in their order.
    """

    def __init__(self, comm: MPI.Intracomm, destinations: NDArray[np.integer]) -> None:
        self._comm = comm
        self._order = np.argsort(destinations.astype(np.min_scalar_type(comm.size)), kind="stable")
        ranks = destinations[self._order]
        starts = np.flatnonzero(np.diff(ranks, prepend=-1))
        self._leaving = _rows(ranks[starts].tolist(), np.diff(starts, append=ranks.size).tolist())
        self._arriving: dict[int, slice] | None = None

    def send(self, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
        """The rows of each array that come to this rank."""
        parcels = {rank: [a[self._order[rows]] for a in arrays] for rank, rows in self._leaving.items()}
        if self._arriving is None:
            arrived = exchange(self._comm, parcels)
            self._arriving = _rows(list(arrived), [len(parcel[0]) for parcel in arrived.values()])
        else:
            arrived = exchange_with(self._comm, parcels, self._arriving)
        return [_joined([parcel[i] for parcel in arrived.values()], a) for i, a in enumerate(arrays)]

    @property
    def senders(self) -> NDArray[np.intp]:
        """The rank that each item has come from. Not collective."""
        assert self._arriving is not None, "nothing has been sent"
        counts = [rows.stop - rows.start for rows in self._arriving.values()]
        return np.repeat(np.array(list(self._arriving), np.intp), counts)

    def reply(self, answers: NDArray[Any]) -> NDArray[Any]:
        """From a row for each item that came, that for each item that was sent."""
        assert self._arriving is not None, "nothing has been sent"
        parcels = {rank: answers[rows] for rank, rows in self._arriving.items()}
        arrived = _joined(list(exchange_with(self._comm, parcels, self._leaving).values()), answers)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result


def _rows(ranks: list[int], counts: list[int]) -> dict[int, slice]:
    ends = np.cumsum(counts, dtype=int).tolist()
    return {rank: slice(end - count, end) for rank, count, end in zip(ranks, counts, ends, strict=True)}


def _joined(parts: list[NDArray[Any]], like: NDArray[Any]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [like[:0]])

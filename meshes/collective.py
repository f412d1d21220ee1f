"""Work that one rank does, and errors that every rank must then raise, so that none is left waiting."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI


@contextmanager
def shared_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """If the block raises on any rank, raise the lowest such rank's error on all.

    Collective. The block itself must not communicate.
    """
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        copy = comm.bcast(_portable(error) if error and comm.rank == first else None, root=first)
        raise error if error and comm.rank == first else copy


def on_root[T](comm: MPI.Intracomm, function: Callable[[], T]) -> T:
    """Call ``function`` on rank 0, and return its result or raise its error on every rank. Collective."""
    if comm.size == 1:
        return function()
    with shared_errors(comm):
        result = function() if comm.rank == 0 else None
    return comm.bcast(result)


def while_others_sleep[T](comm: MPI.Intracomm, function: Callable[[], T]) -> T:
    """``on_root``, but the other ranks leave their cores free: waiting inside MPI keeps a core busy."""

    def call_and_wake() -> T:
        try:
            return function()
        finally:
            comm.Ibarrier().Wait()

    if comm.rank > 0:
        request = comm.Ibarrier()
        while not request.Test():
            time.sleep(0.005)
    return on_root(comm, call_and_wake)


def _portable(error: Exception) -> Exception:
    """The error, or a stand-in if it cannot be sent to another rank."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")

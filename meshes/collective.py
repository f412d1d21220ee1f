"""Errors that one rank finds and every rank must raise, so that none is left waiting."""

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
    with shared_errors(comm):
        result = function() if comm.rank == 0 else None
    return comm.bcast(result)


def _portable(error: Exception) -> Exception:
    """The error, or a stand-in if it cannot be sent to another rank."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")

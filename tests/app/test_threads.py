"""Each rank's BLAS gets the cores that the rank has to itself."""

import os

from mpi4py import MPI

from app.cli import _THREAD_VARIABLES, _share_cores
from tests.support import on_ranks


def threads_under(bindings):
    """The bindings are pretended, so that the test needs no large machine."""
    comm, counts = MPI.COMM_WORLD, []
    for binding in bindings:
        for variable in _THREAD_VARIABLES:
            os.environ.pop(variable, None)
        os.sched_getaffinity = lambda _, cores=binding[comm.rank]: set(cores)
        _share_cores(comm)
        counts.append([int(count) for count in comm.allgather(os.environ["OMP_NUM_THREADS"])])
    return counts


def test_bound_ranks_keep_their_cores_and_unbound_ones_share():
    bindings = [(range(8), range(8)), (range(4), range(4, 8)), (range(6), range(4, 8)), ([0], [0])]
    assert on_ranks(2, threads_under, bindings) == [[4, 4], [4, 4], [5, 3], [1, 1]]

"""Exchanges, slices and graphs against the same work on whole arrays, which all ranks draw alike."""

from mpi4py import MPI

import numpy as np
import pytest

from ranks.exchange import Route, exchange, union
from ranks.graphs import Parts, colour_of_rank, components
from ranks.slices import Slices
from tests.support import on_ranks


def check(comm, random):
    size = random.integers(1, 60)
    holders = np.sort(random.integers(comm.size, size=size) // random.integers(1, 3))
    values, nodes = random.random((size, 2)), Slices(comm, int((holders == comm.rank).sum()))
    ends = random.integers(size, size=(2, random.integers(size)))
    senders = random.integers(comm.size, size=ends.shape[1])
    first, second = ends[:, senders == comm.rank]

    assert np.array_equal(nodes.fetch(values[holders == comm.rank], first), values[first])
    assert union(comm, first.tolist()) == set(ends[0].tolist())

    route, here = Route(comm, holders[first]), holders[ends[0]] == comm.rank
    (arrived,) = route.send(second)
    assert np.array_equal(arrived, ends[1, here][np.argsort(senders[here], kind="stable")])
    assert np.array_equal(route.senders, np.sort(senders[here]))
    assert np.array_equal(route.reply(values[arrived]), values[second])

    rows, ranks = np.hstack(comm.allgather([first, nodes.balanced(first)])).astype(int)
    assert (np.diff(ranks[np.argsort(rows)]) >= 0).all()
    assert np.bincount(ranks).max(initial=0) <= rows.size / comm.size + np.bincount(rows).max(initial=0)

    parts, (count, expected) = Parts(nodes, *nodes.send(first, second)), components(*ends, size)
    numbers, found = parts.numbers()
    assert found == count and np.array_equal(numbers, expected[holders == comm.rank])
    assert parts.homes.tolist() == [holders[expected == number].min() for number in numbers]

    linked = np.triu(random.random((comm.size,) * 2) < 0.5, 1)
    neighbours = np.flatnonzero((linked | linked.T)[comm.rank]).tolist()
    colours = comm.allgather(colour_of_rank(comm, neighbours))
    assert colours[comm.rank] not in [colours[rank] for rank in neighbours]
    assert colours[comm.rank] <= len(neighbours)


def check_many():
    comm = MPI.COMM_WORLD
    for seed in range(10):
        check(comm, np.random.default_rng(seed))
    for turn in range(20):  # one on the heels of another
        arrived = exchange(comm, {(comm.rank + turn) % comm.size: turn})
        assert arrived == {(comm.rank - turn) % comm.size: turn}


@pytest.mark.parametrize("ranks", [1, 4])
def test_ranks_do_what_one_would(ranks):
    check_many() if ranks == 1 else on_ranks(ranks, check_many)

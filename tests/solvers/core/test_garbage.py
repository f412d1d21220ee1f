"""Nested Python preconditioners are freed on several ranks."""

import weakref

from mpi4py import MPI

import numpy as np

from solvers.core.garbage import collect_garbage
from solvers.core.options import create_pc
from solvers.matrices.sparse import diagonal_matrix
from solvers.multilevel.componentwise import Componentwise
from solvers.smoothers.richardson import twice
from tests.support import on_ranks


def survivors():
    pc = create_pc(diagonal_matrix(MPI.COMM_WORLD, np.ones(3)), "inner_", {"pc_type": "jacobi"})
    contexts = []
    for _ in range(4):
        pc = Componentwise([twice(pc)]).as_pc(pc.getOperators()[0])
        contexts.append(weakref.ref(pc.getPythonContext()))
    del pc
    before = sum(context() is not None for context in contexts)
    collect_garbage(MPI.COMM_WORLD)
    return before, sum(context() is not None for context in contexts)


def test_every_level_is_freed():
    assert on_ranks(2, survivors) == (4, 0)

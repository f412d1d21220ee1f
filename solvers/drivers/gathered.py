"""Factors of matrices that are too small to be worth spreading over the ranks."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import vstack

from solvers.core.options import Options, create_pc, given_options
from solvers.core.preconditioner import Preconditioner
from solvers.matrices.sparse import diagonal_matrix, from_scipy, to_scipy


def small_inverse(matrix: PETSc.Mat, prefix: str, options: Options) -> PETSc.PC:
    """PETSc's own factors with these ``options``, on one rank. A user's ``pc_type`` acts on all ranks."""
    if matrix.comm.size == 1 or given_options(prefix, ["pc_type"]):
        return create_pc(matrix, prefix, options)
    return GatheredFactors([(1.0, matrix)], prefix, options).as_pc(matrix)


class GatheredFactors(Preconditioner):
    """The sum of weight * matrix^-1 over some ``terms`` of one layout. The ranks take one term each in turn.

    It makes two collective calls, where PETSc's ``redundant`` sends a message between every two ranks for
    each term, and repeats all the work on each. Collective.
    """

    def __init__(self, terms: Iterable[tuple[float, PETSc.Mat]], prefix: str, options: Options) -> None:
        own = []
        for i, (weight, matrix) in enumerate(terms):
            self._comm = matrix.comm.tompi4py()
            if rows := self._comm.gather(to_scipy(matrix), root=i % self._comm.size):
                own.append((weight, from_scipy(MPI.COMM_SELF, vstack(rows), matrix.size[1])))
        if not own:  # so that a bad option fails on every rank
            create_pc(diagonal_matrix(MPI.COMM_SELF, np.ones(1)), prefix, options)
        self._factors = [(weight, create_pc(whole, prefix, options)) for weight, whole in own]
        self._sizes = np.diff(matrix.getOwnershipRanges()).tolist()
        self._load, self._term = (PETSc.Vec().createSeq(matrix.size[0], comm=MPI.COMM_SELF) for _ in range(2))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._comm.Allgatherv(x.array_r, (self._load.array_w, self._sizes))
        total = np.zeros(self._load.size)
        for weight, factors in self._factors:
            factors.apply(self._load, self._term)
            total += weight * self._term.array_r
        self._comm.Reduce_scatter(total, y.array_w, self._sizes)

    def describe(self) -> str:
        return f"factors of {self._load.size} rows, each on one rank"

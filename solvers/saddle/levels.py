"""A basis for a discontinuous pressure in which the level of each piece of the mesh is an unknown of its own.

Where pieces conduct far better than their borders, the usual basis hides the levels twice. A level's force
cancels inside the piece only to rounding, and the piece's net flux, which sets the level, is the small sum
of large rows. Here the pieces form a tree, and each has one *anchor* among its cells' constants. An anchor's
unknown is its value less that of the parent's anchor; every other constant is taken less its own anchor. So
an anchor's row is the net flux out of its branch, and no inner facet appears in it.
"""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from solvers.core.preconditioner import Preconditioner
from solvers.matrices.sparse import from_scipy, send_to_owners

type Array = NDArray[np.float64]
type Indices = NDArray[np.integer]


class Levels:
    """The change of basis on ``size`` local rows. Collective, as are the methods.

    ``constants`` are the local rows of the cells' constant functions, and ``labels`` their pieces. Those at
    the positions ``anchors`` are this rank's share of the anchors. ``parents`` is negative at a root.
    ``branches[a, b]`` is 1 if the piece b is a, or descends from it.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        size: int,
        constants: Indices,
        labels: Indices,
        anchors: Indices,
        parents: Indices,
    ) -> None:
        self._comm, self._size, self._start = comm, size, comm.exscan(size) or 0
        self._constants, self._labels = constants, labels
        self.rows, self.pieces = constants[anchors], labels[anchors]
        self._anchors = self.at_anchors(self._start + np.arange(size), parents.size).astype(int)
        self.branches = _branches(parents)

        references = self._anchors[labels]
        references[anchors] = np.where(parents[self.pieces] < 0, -1, self._anchors[parents[self.pieces]])
        rows, own = constants[references >= 0], np.arange(size)
        places = np.r_[own, rows], np.r_[self._start + own, references[references >= 0]]
        values = np.r_[np.ones(size), -np.ones(rows.size)]
        self.differences = from_scipy(comm, csr_array((values, places), (size, comm.allreduce(size))), size)
        """Takes a pressure into this basis. Its transpose takes rows back into the usual one."""

    def at_anchors(self, values: NDArray, count: int | None = None) -> Array:
        """Each piece's entry of a distributed vector."""
        found = np.zeros(self.branches.shape[0] if count is None else count)
        found[self.pieces] = values[self.rows]
        self._comm.Allreduce(MPI.IN_PLACE, found)
        return found

    def split(self, pressure: Array) -> tuple[Array, Array]:
        """A pressure in this basis as each piece's level, and a rest in the usual basis."""
        rest = pressure.copy()
        rest[self.rows] = 0.0
        return self.branches.T @ self.at_anchors(pressure), rest

    def totals(self, values: Array) -> Array:
        """The sum over each branch of the constants' entries."""
        sums = np.bincount(self._labels, values[self._constants], self.branches.shape[0]).astype(float)
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return self.branches @ sums

    def constraint(self, rows: csr_array) -> csr_array:
        """This rank's rows of a divergence in this basis. A facet's two entries must cancel exactly."""
        shape = (self.branches.shape[0], self._size)
        members = csr_array((np.ones(self._labels.size), (self._labels, self._constants)), shape)
        nets = (self.branches @ (members @ rows)).tocoo()
        i, j, values = send_to_owners(self._comm, self._size, self._anchors[nets.row], nets.col, nets.data)
        others = rows.copy()
        for row in self.rows.tolist():
            others.data[others.indptr[row] : others.indptr[row + 1]] = 0.0
        return others + csr_array((values, (i, j)), rows.shape)


class LevelCorrection(Preconditioner):
    """The inverse of a Schur complement in the basis of ``levels``, from one in the usual basis.

    A level that hardly leaks is beyond ``inverse``, which should hold its anchor at zero. It is found from
    its branch's net flux instead, times its entry of ``resistances``, which is zero for the other pieces.
    """

    def __init__(self, levels: Levels, inverse: PETSc.PC, resistances: Array) -> None:
        self._levels, self._inverse = levels, inverse
        self._resistances, self._count = resistances[levels.pieces], np.count_nonzero(resistances)
        self._work = levels.differences.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (load, pressure), rows = self._work, self._levels.rows
        self._levels.differences.multTranspose(x, load)
        self._inverse.apply(load, pressure)
        self._levels.differences.mult(pressure, y)
        y.array[rows] += self._resistances * x.array_r[rows]

    def describe(self) -> str:
        return f"a level for each piece, of which {self._count} float"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"within the pieces": self._inverse}


def _branches(parents: Indices) -> csr_array:
    pieces = np.arange(parents.size)
    ancestors: Indices = pieces
    pairs = []
    while pieces.size:
        pairs.append((ancestors, pieces))
        ancestors = parents[ancestors]
        ancestors, pieces = ancestors[ancestors >= 0], pieces[ancestors >= 0]
    i, j = np.hstack(pairs)
    return csr_array((np.ones(i.size), (i, j)), (parents.size,) * 2)

"""The inverse of a Schur complement, patch by patch."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array, vstack

from solvers.core.preconditioner import Preconditioner
from solvers.matrices.grouping import Blocks, Labels
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.smoothers.block_solves import BlockSolves


class LocalSchur(Preconditioner):
    """The sum over patches of (C A^-1 C^T + D)^-1, with all three matrices cut down to the patch. Collective.

    With A the velocity's matrix on a coarse space, C the divergence there, and D the Schur complement of the
    smoother, this is the patch's own Schur complement up to a constant, at a fraction of the cost.

    ``velocities`` gives labels and the global rows of A that they hold. ``pressures`` has a label, or -1, for
    each of this rank's rows of C.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        C: PETSc.Mat,
        D: PETSc.Mat,
        velocities: tuple[Labels, NDArray[np.int64]],
        pressures: Labels,
    ) -> None:
        # In the whole matrix, each rank's velocities are followed by its pressures.
        comm, u, p = A.comm.tompi4py(), A.getOwnershipRanges(), C.getOwnershipRanges()
        shape = u[-1] + p[-1]

        def renumbered(indices: NDArray[np.integer], velocity: bool) -> NDArray[np.integer]:
            own, shifts = (u, p[:-1]) if velocity else (p, u[1:])
            return indices + shifts[np.searchsorted(own, indices, side="right") - 1]

        def widened(matrix: PETSc.Mat, velocity: bool) -> csr_array:
            rows = to_scipy(matrix)
            return csr_array(
                (rows.data, renumbered(rows.indices, velocity), rows.indptr), (rows.shape[0], shape)
            )

        upper = widened(A, True) + widened(C.transpose(PETSc.Mat()), False)
        rows = vstack([upper, widened(C, True) - widened(D, False)], format="csr")
        whole = from_scipy(comm, rows, rows.shape[0])
        del upper, rows
        places = renumbered(np.arange(*C.getOwnershipRange()), False)
        members = np.r_[velocities[0], pressures], np.r_[renumbered(velocities[1], True), places]
        solves = BlockSolves(whole, Blocks.gather(comm, *members), additive=True)
        whole.destroy()
        self._inverse = solves.forwards
        self._selection = from_scipy(
            comm, to_scipy(solves.selection)[A.local_size[0] :], solves.selection.local_size[1]
        )
        self._work = self._selection.createVecRight(), self._selection.createVecRight()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        rhs, solution = self._work
        self._selection.multTranspose(x, rhs)
        self._inverse.apply(rhs, solution)
        self._selection.mult(solution, y)
        y.scale(-1.0)

    def describe(self) -> str:
        return "the inverse of each patch's Schur complement"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"patches": self._inverse}

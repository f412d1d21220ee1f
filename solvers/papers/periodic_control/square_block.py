"""The matrix [[M, -t K], [t K, M]], applied in one pass over M and K."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from solvers.core.errors import SetupError
from solvers.core.native import loops_beside, pointer
from solvers.matrices.sparse import from_scipy
from solvers.matrices.stacking import Stack

_loops = loops_beside(__file__)


class SquareBlock:
    """The operator of ``Presb``, or with a ``divergence`` that of ``PresbStokes``, for the present ``t``.

    M and K are AIJ matrices with one sparsity pattern.
    """

    def __init__(self, mass: PETSc.Mat, stiffness: PETSc.Mat, divergence: Sequence[PETSc.Mat] = ()) -> None:
        self.t = 1.0
        self._comm, self._divergence = mass.comm, tuple(divergence)
        pointers, columns, m = mass.getDiagonalBlock().getValuesCSR()
        *pattern, k = stiffness.getDiagonalBlock().getValuesCSR()
        if not all(mass.comm.tompi4py().allgather(all(map(np.array_equal, (pointers, columns), pattern)))):
            raise SetupError("M and K need one sparsity pattern. Assemble them on one space, and keep zeros.")
        self._csr = pointers, columns, m, k
        self._between_ranks = [_off_rank(A) for A in (mass, stiffness) if mass.comm.size > 1]
        self._work = mass.createVecLeft()
        self._pressure = divergence[0].createVecLeft() if divergence else None
        half = [*[self._work] * len(divergence), self._pressure] if self._pressure else [self._work]
        self._stack = Stack(2 * half)

    def as_mat(self) -> PETSc.Mat:
        """A PETSc matrix that can only multiply."""
        matrix = PETSc.Mat().createPython((self._stack.sizes, self._stack.sizes), self, comm=self._comm)
        matrix.setUp()
        return matrix

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        half = len(self._divergence) + 1
        with self._stack(x, y) as (sources, results):
            for i in range(len(self._divergence) or 1):
                self._component(*sources[i::half], *results[i::half])
            if self._divergence:
                self._constraint(self.t, sources[half:], results[:half])
                self._constraint(-self.t, sources[:half], results[half:])

    def _component(self, y: PETSc.Vec, z: PETSc.Vec, real: PETSc.Vec, imaginary: PETSc.Vec) -> None:
        arrays = (y.array_r, z.array_r, real.array_w, imaginary.array_w)
        _loops().multiply(y.getLocalSize(), *map(pointer, self._csr), self.t, *map(pointer, arrays))
        if self._between_ranks:
            M, K = self._between_ranks
            for own, other, factor, result in ((y, z, -self.t, real), (z, y, self.t, imaginary)):
                M.multAdd(own, result, result)
                K.mult(other, self._work)
                result.axpy(factor, self._work)

    def _constraint(self, factor: float, x: list[PETSc.Vec], y: list[PETSc.Vec]) -> None:
        """Add ``factor`` D^T p to the velocities of ``y``, and set its pressure to ``factor`` D u."""
        assert self._pressure is not None
        self._pressure.axpby(factor, 0.0, x[-1])
        y[-1].array_w[:] = 0.0
        for D, source, result in zip(self._divergence, x, y, strict=False):
            D.multTransposeAdd(self._pressure, result, result)
            D.multAdd(source, y[-1], y[-1])
        y[-1].scale(factor)


def _off_rank(matrix: PETSc.Mat) -> PETSc.Mat:
    """The entries whose row and column lie on different ranks."""
    (first, last), (pointers, columns, values) = matrix.getOwnershipRange(), matrix.getValuesCSR()
    away = np.flatnonzero((columns < first) | (columns >= last))
    shape = (last - first, matrix.getSize()[1])
    rows = csr_array((values[away], columns[away], np.searchsorted(away, pointers)), shape)
    return from_scipy(matrix.comm.tompi4py(), rows, last - first)

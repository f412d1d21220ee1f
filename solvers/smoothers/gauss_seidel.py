"""Gauss-Seidel smoothing of a PETSc matrix."""

import numpy as np
from petsc4py import PETSc

_SOR = PETSc.Mat.SORType
_FORWARD = _SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS
_BACKWARD = _SOR.LOCAL_BACKWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS


class GaussSeidel:
    """A smoother for ``AuxiliarySpace``: forward sweeps before the corrections, backward ones after.

    Sweeps are local to each rank. That alone can diverge, as it does on edge elements, so rows that
    couple to other ranks are damped (the l1 smoother of Baker, Falgout, Kolev and Yang, 2011).
    """

    def __init__(self, matrix: PETSc.Mat, *, sweeps: int = 1) -> None:
        self._matrix, self._sweeps = matrix, sweeps
        self._local = _damped_block(matrix) if matrix.comm.size > 1 else None
        if self._local is not None:
            self._residual, self._update = work = matrix.createVecs()
            self._views = [PETSc.Vec().createWithArray(v.array, comm=PETSc.COMM_SELF) for v in work]

    def before(self, b: PETSc.Vec, y: PETSc.Vec, r: PETSc.Vec) -> None:
        """Smooth from zero into ``y``, and leave the residual in ``r``."""
        if self._local is not None:
            y.zeroEntries()
            for sweep in range(self._sweeps):
                self._step(b, y, _FORWARD, from_zero=sweep == 0)
        else:
            self._matrix.SOR(b, y, sortype=_FORWARD, its=self._sweeps)
        self._matrix.mult(y, r)
        r.aypx(-1.0, b)

    def after(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """Smooth ``y`` in the opposite direction."""
        if self._local is not None:
            for _ in range(self._sweeps):
                self._step(b, y, _BACKWARD, from_zero=False)
        else:
            self._matrix.SOR(b, y, sortype=_SOR.LOCAL_BACKWARD_SWEEP, its=self._sweeps)

    def describe(self) -> str:
        return f"{self._sweeps} Gauss-Seidel sweeps each way"

    def _step(self, b: PETSc.Vec, y: PETSc.Vec, direction: int, *, from_zero: bool) -> None:
        assert self._local is not None
        if from_zero:
            b.copy(self._residual)
        else:
            self._matrix.mult(y, self._residual)
            self._residual.aypx(-1.0, b)
        self._local.SOR(*self._views, sortype=direction)
        y.axpy(1.0, self._update)


def _damped_block(matrix: PETSc.Mat) -> PETSc.Mat:
    """This rank's diagonal block, its diagonal raised by half the scaled sum of the entries outside it."""
    block = matrix.getDiagonalBlock().copy()
    low, high = matrix.getOwnershipRange()
    pointers, columns, values = matrix.getValuesCSR()
    outside = np.flatnonzero((columns < low) | (columns >= high))
    diagonal = matrix.getDiagonal()
    wanted = PETSc.IS().createGeneral(columns[outside], comm=PETSc.COMM_SELF)
    theirs = PETSc.Vec().createSeq(outside.size, comm=PETSc.COMM_SELF)
    PETSc.Scatter().create(diagonal, wanted, theirs, None).scatter(diagonal, theirs)
    rows = np.searchsorted(pointers, outside, side="right") - 1
    weights = np.abs(values[outside]) * np.sqrt(np.abs(diagonal.array[rows] / theirs.array))
    raised = block.getDiagonal()
    raised.array[:] += np.bincount(rows, weights, high - low) / 2
    block.setDiagonal(raised)
    return block

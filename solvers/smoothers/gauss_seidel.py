"""Gauss-Seidel smoothers for ``AuxiliarySpace``: forward sweeps before the corrections, backward ones after.

Sweeps are local to each rank. That alone can diverge, as it does on edge elements, so rows that couple to
other ranks are damped (the l1 smoother of Baker, Falgout, Kolev and Yang, 2011).
"""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array

from solvers.core.errors import SetupError
from solvers.core.native import loops_beside, pointer
from solvers.matrices.sparse import from_scipy, to_scipy

_SOR = PETSc.Mat.SORType
_loops = loops_beside(__file__)


class GaussSeidel:
    """PETSc's sweeps, in double precision. They relax neighbouring rows of one pattern together."""

    def __init__(self, matrix: PETSc.Mat, *, sweeps: int = 1) -> None:
        self._matrix = self._damped = matrix
        self._sweeps, self._rise = sweeps, None
        if matrix.comm.size > 1:
            self._rise, self._rhs = _split_off(matrix, to_scipy(matrix))[0], matrix.createVecLeft()
            self._damped = matrix.copy()
            self._damped.setDiagonal(self._rise, PETSc.InsertMode.ADD)

    def before(self, b: PETSc.Vec, y: PETSc.Vec, r: PETSc.Vec) -> None:
        """Smooth from zero into ``y``, and leave the residual in ``r``."""
        self._damped.SOR(b, y, sortype=_SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)
        self._repeat(b, y, _SOR.LOCAL_FORWARD_SWEEP, self._sweeps - 1)
        self._matrix.mult(y, r)
        r.aypx(-1.0, b)

    def after(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """Smooth ``y`` in the opposite direction."""
        self._repeat(b, y, _SOR.LOCAL_BACKWARD_SWEEP, self._sweeps)

    def describe(self) -> str:
        return f"{self._sweeps} Gauss-Seidel sweeps each way"

    def _repeat(self, b: PETSc.Vec, y: PETSc.Vec, direction: int, sweeps: int) -> None:
        for _ in range(sweeps):
            if self._rise:
                self._rhs.pointwiseMult(self._rise, y)
                self._rhs.axpy(1.0, b)
            self._damped.SOR(self._rhs if self._rise else b, y, sortype=direction)


class PointSmoother:
    """One sweep each way on its own copy of ``rows``, this rank's rows of ``matrix``.

    The first sweep gives the residual for half a product, so it is 1.8 to 1.9 times as fast as PETSc's
    (``benchmarks/own_parts.py``). Its entries are in single precision, which is not enough where a large
    term has a kernel, as on edge elements.
    """

    def __init__(self, matrix: PETSc.Mat, rows: csr_array) -> None:
        comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        self._size = size = last - first
        self._diagonal = rows.diagonal(first) if size else np.zeros(0)
        if comm.allreduce(int(not (self._diagonal > 0).all())):
            raise SetupError("Gauss-Seidel smoothing needs a matrix with a positive diagonal.")
        self._rest: PETSc.Mat | None = None
        if comm.size > 1:
            rise, coupling = _split_off(matrix, rows)
            self._diagonal += rise.array_r
            shift = diags_array(rise.array, offsets=first, shape=rows.shape) if size else 0 * coupling
            self._rest = from_scipy(comm, shift - coupling, size)
            self._rhs = matrix.createVecLeft()
        self._inverse = 1 / self._diagonal

        # Pages that the triangles never reach are never mapped.
        self._arrays = [
            (np.empty(size + 1, np.int32), np.empty(rows.nnz, np.int32), np.empty(rows.nnz, np.float32))
            for _ in range(2)
        ]
        self._L, self._U = ([pointer(p), pointer(c), pointer(v)] for p, c, v in self._arrays)
        csr = pointer(rows.indptr), pointer(rows.indices), pointer(rows.data)
        _loops().split(size, first, *csr, pointer(self._diagonal), self._L, self._U)

    def before(self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec) -> None:
        """Sweep forwards from x = 0, and leave the residual in ``r``."""
        _loops().forward(self._size, self._L, pointer(self._inverse), pointer(b.array_r), pointer(x.array_w))
        _loops().residual(
            self._size, self._U, pointer(self._diagonal), pointer(x.array_r), pointer(r.array_w)
        )
        if self._rest:
            self._rest.multAdd(x, r, r)

    def after(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Sweep backwards from the given x."""
        if self._rest:
            self._rest.multAdd(x, b, self._rhs)
            b = self._rhs
        vectors = pointer(b.array_r), pointer(x.array_w)
        _loops().backward(self._size, self._L, self._U, pointer(self._inverse), *vectors)

    def describe(self) -> str:
        return "one Gauss-Seidel sweep each way, with entries in single precision"


def _split_off(matrix: PETSc.Mat, rows: csr_array) -> tuple[PETSc.Vec, csr_array]:
    """The rise of the diagonal, and the entries on other ranks. The rise is half their scaled sum."""
    first, last = matrix.getOwnershipRange()
    away = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
    owners = np.searchsorted(rows.indptr, away, side="right") - 1
    coupling = csr_array((rows.data[away], (owners, rows.indices[away])), rows.shape)
    scales, rise = matrix.getDiagonal(), matrix.createVecLeft()
    scales.sqrtabs()
    scales.reciprocal()
    from_scipy(matrix.comm.tompi4py(), abs(coupling) / 2, last - first).mult(scales, rise)
    rise.pointwiseDivide(rise, scales)
    return rise, coupling

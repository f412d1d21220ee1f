"""Gauss-Seidel smoothing by the diagonal blocks of a symmetric matrix."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from solvers.errors import SetupError
from solvers.native import pointer
from solvers.symmetric_matrix import Array, Indices, SymmetricMatrix, loops


class BlockGaussSeidel:
    """A smoother for ``AuxiliarySpace``: sweeps within each rank, and Jacobi between the ranks.

    A sweep reads the matrix once, and the one before the corrections gives the residual at no cost.
    """

    def __init__(self, matrix: SymmetricMatrix) -> None:
        self._matrix = matrix
        every = np.arange(matrix.blocks.size - 1, dtype=np.int32)
        self._inverses, self._outside = _invert(matrix, every, np.zeros(matrix.size))
        self._largest = int(np.diff(matrix.blocks).max(initial=0))
        self._work = matrix.as_mat().createVecLeft()

    def before(self, b: PETSc.Vec, y: PETSc.Vec, r: PETSc.Vec) -> None:
        """Smooth from zero into ``y``, and leave the residual in ``r``."""
        r.zeroEntries()
        self._sweep(False, b, y, r)
        self._lagged(y, r)

    def after(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """Smooth ``y`` in the opposite direction."""
        b.copy(self._work)
        self._sweep(True, self._lagged(y, self._work), y, self._work)

    def describe(self) -> str:
        return "one block Gauss-Seidel sweep each way"

    def _lagged(self, y: PETSc.Vec, r: PETSc.Vec) -> PETSc.Vec:
        """Subtract the other ranks' part of A y from r."""
        if self._matrix.coupling:
            r.scale(-1.0)
            self._matrix.coupling.multAdd(y, r, r)
            r.scale(-1.0)
        return r

    def _sweep(self, forwards: bool, b: PETSc.Vec, y: PETSc.Vec, r: PETSc.Vec) -> None:
        blocks, out = self._matrix.blocks, r.array
        loops().sweep(
            forwards, blocks.size - 1, self._largest, pointer(blocks), self._inverses.size,
            pointer(self._inverses), pointer(self._outside), *self._matrix.pointers,
            pointer(out if b is r else b.array_r), pointer(y.array), pointer(out),
        )  # fmt: skip


def inverse_blocks(matrix: SymmetricMatrix, shift: Array) -> csr_array:
    """The inverse of the diagonal blocks of A + diag(shift) on this rank, as a sparse matrix."""
    blocks = matrix.blocks
    filled = np.diff(matrix.upper.indptr[blocks]) > 0
    listed = np.flatnonzero(filled).astype(np.int32)
    inverses, _ = _invert(matrix, listed, shift)
    sizes = np.diff(blocks)[listed].astype(np.int64)
    offsets = np.cumsum(sizes * (sizes + 1) // 2) - sizes * (sizes + 1) // 2
    plain = np.flatnonzero(np.repeat(~filled, np.diff(blocks))).astype(np.int32)
    parts = [(plain, plain, 1 / shift[plain])]
    for size in np.unique(sizes):
        i, j = np.indices((size, size), np.int32).reshape(2, -1)
        packed = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
        first = blocks[listed[sizes == size], None]
        values = inverses[offsets[sizes == size, None] + packed]
        stored = values != 0
        parts.append(((first + i)[stored], (first + j)[stored], values[stored]))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((values, (rows, columns)), (matrix.size,) * 2)


def _invert(matrix: SymmetricMatrix, listed: Indices, shift: Array) -> tuple[Array, Indices]:
    sizes = np.diff(matrix.blocks)[listed].astype(np.int64)
    inverses, outside = np.empty(np.sum(sizes * (sizes + 1) // 2)), np.empty(matrix.size, np.int32)
    failures = loops().invert_blocks(
        listed.size, pointer(listed), sizes.max(initial=0), pointer(matrix.blocks), *matrix.pointers,
        pointer(shift), pointer(outside), pointer(inverses),
    )  # fmt: skip
    if matrix.comm.allreduce(failures):
        raise SetupError("The matrix is not positive definite. Check the mesh for nearly flat cells.")
    return inverses, outside

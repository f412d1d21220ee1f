"""Gauss-Seidel smoothing by the diagonal blocks of a symmetric matrix."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from solvers.core.errors import SetupError
from solvers.core.native import pointer
from solvers.matrices.symmetric_matrix import Array, Indices, SymmetricMatrix, loops

_SINGLE_PRECISION = 1e4  # the worst condition of a block whose inverse keeps three digits in it


@dataclass(frozen=True)
class Schedule:
    """All ranks sweep in step: in phase ``i``, over their blocks ``phases[i]:phases[i + 1]``.

    A rank's blocks that couple to other ranks all lie in the phase ``turn``, which no neighbour shares.
    """

    phases: Indices
    turn: int


class BlockGaussSeidel:
    """A smoother for ``AuxiliarySpace``: a true Gauss-Seidel sweep each way, on any number of ranks.

    Treating the ranks by Jacobi's method instead diverges on tetrahedra. A sweep reads the matrix once, and
    the one before the corrections gives the residual at no cost. It relaxes the matrix plus diag(``shift``).
    With more than one ``closing`` sweep after the corrections, the cycle is no longer symmetric.
    """

    def __init__(
        self, matrix: SymmetricMatrix, schedule: Schedule, shift: Array | None = None, *, closing: int = 1
    ) -> None:
        self._matrix, self._schedule, self._closing = matrix, schedule, closing
        every = np.arange(matrix.blocks.size - 1, dtype=np.int32)
        self._inverses = _invert(matrix, every, np.zeros(matrix.size) if shift is None else shift)
        self._largest = int(np.diff(matrix.blocks).max(initial=0))
        self._rhs, self._foreign = matrix.as_mat().createVecs()

    def before(self, b: PETSc.Vec, y: PETSc.Vec, r: PETSc.Vec) -> None:
        """Smooth from zero into ``y``, and leave the residual in ``r``."""
        coupling, rhs = self._matrix.coupling, b
        y.zeroEntries()
        r.zeroEntries()
        for step, phase in enumerate(reversed(range(self._schedule.phases.size - 1))):
            if coupling and step:
                coupling.mult(y, self._foreign)
                if phase == self._schedule.turn:
                    rhs = self._rhs
                    rhs.waxpy(-1.0, self._foreign, b)
                    r.axpy(1.0, self._foreign)
            self._sweep(phase, False, rhs.array_r, y.array, r.array)
        if coupling:
            coupling.mult(y, self._foreign)
            r.axpy(-1.0, self._foreign)

    def after(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """Smooth ``y`` in the opposite direction."""
        for _ in range(self._closing):
            self._forwards(b, y)

    def _forwards(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        b.copy(self._rhs)
        for phase in range(self._schedule.phases.size - 1):
            if self._matrix.coupling:
                self._matrix.coupling.mult(y, self._foreign)
                if phase == self._schedule.turn:
                    self._rhs.axpy(-1.0, self._foreign)
            rhs = self._rhs.array
            self._sweep(phase, True, rhs, y.array, rhs)

    def describe(self) -> str:
        return f"block Gauss-Seidel, one sweep before and {self._closing} after"

    def _sweep(self, phase: int, forwards: bool, b: Array, y: Array, r: Array) -> None:
        inverses, (low, high) = self._inverses, self._schedule.phases[phase : phase + 2]
        entries = inverses.entries[inverses.offsets[low] : inverses.offsets[high]]
        loops().sweep(
            forwards, high - low, self._largest, pointer(self._matrix.blocks[low:]), entries.size,
            entries.itemsize == 8, pointer(entries), pointer(inverses.scales[low:]),
            pointer(inverses.outside), *self._matrix.pointers, pointer(b), pointer(y), pointer(r),
        )  # fmt: skip


def inverse_blocks(
    matrix: SymmetricMatrix, shift: Array, *, rows: NDArray[np.bool_] | None = None
) -> csr_array:
    """The inverse of the diagonal blocks of A + diag(shift) on this rank, as a sparse matrix.

    Blocks that are zero stay so, as do those that hold none of the flagged ``rows``.
    """
    filled = np.diff(matrix.upper.indptr[matrix.blocks]) > 0
    if rows is not None:
        filled &= np.diff(np.r_[0, np.cumsum(rows)][matrix.blocks]) > 0
    inverses = _invert(matrix, np.flatnonzero(filled).astype(np.int32), shift)
    room = inverses.entries.size + matrix.size
    result = np.empty(matrix.size + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    loops().expand_blocks(
        filled.size, pointer(matrix.blocks), pointer(filled.astype(np.int32)), inverses.entries.itemsize == 8,
        pointer(inverses.entries), pointer(inverses.scales), pointer(shift), *map(pointer, result),
    )  # fmt: skip
    return csr_array(result[::-1], (matrix.size,) * 2)


@dataclass(frozen=True)
class _Inverses:
    """The arrays that symmetric_matrix.c describes. Block ``b`` starts at ``entries[offsets[b]]``."""

    entries: NDArray[np.floating]
    offsets: NDArray[np.int64]
    scales: Array
    outside: Indices


def _invert(matrix: SymmetricMatrix, listed: Indices, shift: Array) -> _Inverses:
    sizes = np.diff(matrix.blocks)[listed].astype(np.int64)
    offsets = np.r_[0, np.cumsum(sizes**2)]
    for wide, tolerated in ((False, _SINGLE_PRECISION), (True, np.inf)):
        entries = np.empty(offsets[-1], np.float64 if wide else np.float32)
        result = _Inverses(entries, offsets, np.empty(listed.size), np.empty(matrix.size, np.int32))
        condition = loops().invert_blocks(
            listed.size, pointer(listed), sizes.max(initial=0), pointer(matrix.blocks), *matrix.pointers,
            pointer(shift), pointer(result.outside), wide, tolerated, pointer(entries),
            pointer(result.scales),
        )  # fmt: skip
        if condition < tolerated:
            break
    if matrix.comm.allreduce(int(condition == np.inf)):
        raise SetupError("The matrix is not positive definite. Check the mesh for nearly flat cells.")
    return result

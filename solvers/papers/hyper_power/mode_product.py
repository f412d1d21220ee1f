"""The product of a small matrix with one axis of a large array: the kernel of every Kronecker operator."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from solvers.core.errors import SetupError
from solvers.papers.hyper_power.threads import Array, Workspace, in_parallel

# Up to this many multiplications, OpenBLAS multiplies matrices where they lie, without packing them first.
_SMALL_PRODUCT = 1_000_000
# So many numbers, read and written, stay in the cache.
_CACHED = 250_000

type Matrix = ArrayLike | scipy.sparse.sparray


class _Block(NamedTuple):
    rows: slice
    columns: slice
    values: Array
    transposed: Array


class Factor:
    """A dense or sparse matrix that acts along one axis of an array, by ``dgemm`` on views of the array.

    A banded matrix is cut into dense blocks of rows, which skip most of its zeros.
    """

    def __init__(self, matrix: Matrix) -> None:
        convert = scipy.sparse.csr_array if scipy.sparse.issparse(matrix) else np.asarray
        self.matrix = convert(matrix, dtype=np.float64)
        if self.matrix.ndim != 2 or 0 in self.matrix.shape:
            raise SetupError(f"A Kronecker factor must be a matrix, but one has shape {self.matrix.shape}.")
        self.rows, self.columns = self.matrix.shape
        self._blocks = _dense_blocks(self.matrix)
        self.entries = sum(block.values.size for block in self._blocks)
        self._small_width = _SMALL_PRODUCT // max(1, *(block.values.size for block in self._blocks))

    @cached_property
    def T(self) -> "Factor":
        return Factor(self.matrix.T)

    def shape_after(self, shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
        return (*shape[:axis], self.rows, *shape[axis + 1 :])

    def act(self, x: Array, axis: int, out: Array) -> Array:
        """Overwrite and return ``out[.., i, ..] = sum_j matrix[i, j] x[.., j, ..]``. Both are contiguous."""
        before, after = math.prod(x.shape[:axis]), math.prod(x.shape[axis + 1 :])
        multiply = self._from_left if after > 1 else self._from_right
        source, target = x.reshape(before, self.columns, after), out.reshape(before, self.rows, after)
        if after == 1:
            source, target = source.T, target.T
        rest = None
        if len(source) == 1:
            # One wide product becomes a stack of narrow ones, in the same way for any number of threads.
            fibres = before * after
            width = min(self._small_width, 512) if self._small_width >= 128 else max(128, fibres // 8)
            width = min(width, 2048) // 32 * 32
            whole = fibres // width * width
            if whole:
                rest = (source[..., whole:], target[..., whole:]) if whole < fibres else None
                source = source[0, :, :whole].reshape(self.columns, -1, width).swapaxes(0, 1)
                target = target[0, :, :whole].reshape(self.rows, -1, width).swapaxes(0, 1)
        count = len(source)
        step = count if len(self._blocks) == 1 else max(1, _CACHED * count // (source.size + target.size))

        def task(part: range) -> None:
            for start in part[::step]:
                tiles = slice(start, min(start + step, part.stop))
                multiply(source[tiles], target[tiles])
            if rest and part.start == 0:
                multiply(*rest)

        in_parallel(task, count, flops=2.0 * self.entries * before * after)
        return out

    def _from_left(self, source: Array, target: Array) -> None:
        for rows, columns, values, _ in self._blocks:
            np.matmul(values, source[:, columns], out=target[:, rows])

    def _from_right(self, source: Array, target: Array) -> None:
        source, target = source.swapaxes(1, 2), target.swapaxes(1, 2)
        for rows, columns, _, transposed in self._blocks:
            np.matmul(source[..., columns], transposed, out=target[..., rows])


def contract(factors: Sequence[Factor], x: Array, out: Array, workspace: Workspace) -> Array:
    """Apply ``factors`` to the last axes of ``x``, those that shrink it most first."""
    steps = sorted(enumerate(factors, x.ndim - len(factors)), key=lambda s: (s[1].rows / s[1].columns, -s[0]))
    if len(factors) == x.ndim == 3 and x.size > _CACHED and steps[1][0] != 0:
        return _contract_by_planes(factors, x, out, workspace, planes_first=steps[2][0] == 0)
    for index, (axis, factor) in enumerate(steps[:-1]):
        buffer = workspace.array(f"{len(factors)} axes {index % 2}", factor.shape_after(x.shape, axis))
        x = factor.act(x, axis, buffer)
    axis, factor = steps[-1]
    return factor.act(x, axis, out)


def _contract_by_planes(
    factors: Sequence[Factor], x: Array, out: Array, workspace: Workspace, *, planes_first: bool
) -> Array:
    """Two passes over memory in place of three: a plane meets both its factors while it is in the cache."""
    across, *within = factors
    plane = tuple(factor.rows for factor in within)
    if planes_first:
        source, target = x, workspace.array("3 axes 0", (len(x), *plane))
    else:
        source = across.act(x, 0, workspace.array("3 axes 0", across.shape_after(x.shape, 0)))
        target = out.reshape(across.rows, *plane)
    step = max(1, _CACHED * len(source) // (source.size + target.size))

    def task(part: range) -> None:
        for start in part[::step]:
            planes = slice(start, min(start + step, part.stop))
            contract(within, source[planes], target[planes], workspace)

    in_parallel(task, len(source), flops=2.0 * sum(f.entries / f.rows for f in within) * target.size)
    return across.act(target, 0, out) if planes_first else out


def dense(matrix: Matrix) -> Array:
    """A contiguous array, which may be ``matrix`` itself."""
    return np.ascontiguousarray(matrix.toarray() if isinstance(matrix, scipy.sparse.sparray) else matrix)


def _dense_blocks(matrix: Array | scipy.sparse.csr_array) -> list[_Block]:
    rows, columns = matrix.shape
    nonzero = scipy.sparse.csr_array(matrix != 0).sorted_indices()
    filled = np.diff(nonzero.indptr) > 0
    first, last = np.full(rows, columns), np.zeros(rows, dtype=int)
    first[filled] = nonzero.indices[nonzero.indptr[:-1][filled]]
    last[filled] = nonzero.indices[nonzero.indptr[1:][filled] - 1] + 1

    def cut(height: int) -> tuple[np.ndarray, ...]:
        top = np.arange(0, rows, height)
        right = np.maximum.reduceat(last, top)
        return top, np.minimum(top + height, rows), np.minimum(np.minimum.reduceat(first, top), right), right

    def cost(height: int) -> int:
        """Multiplications, and what reading, writing and the call itself are worth."""
        top, bottom, left, right = cut(height)
        return np.sum((bottom - top + 4) * (right - left + 8) + 150)

    blocks = []
    for top, bottom, left, right in np.transpose(cut(min((rows, 64, 32, 24, 16, 8), key=cost))).tolist():
        values = dense(matrix[top:bottom, left:right])
        blocks.append(_Block(slice(top, bottom), slice(left, right), values, dense(values.T)))
    return blocks

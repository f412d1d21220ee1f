"""L D L^T of a symmetric matrix on one rank, for matrices that fall apart into many modest blocks.

On these MUMPS spends several times the arithmetic on managing its fronts, in every solve, and it refuses a
block that is only semidefinite.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from solvers.core.native import loops_beside, pointer

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]

_NOISE = 1e-13  # a pivot below this share of its diagonal entry is rounding error
_NARROW = 1.5  # a band's entries over the matrix's, up to which it is about as sparse as any order
_loops = loops_beside(__file__)


def nested_dissection(matrix: csr_array) -> Indices:
    """An order of the rows of a symmetric pattern with sorted columns, by SPARSPAK's quick method."""
    csr = matrix.indptr, matrix.indices, matrix.data
    shared = PETSc.Mat().createAIJWithArrays(matrix.shape, csr, comm=MPI.COMM_SELF)
    shared.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    order = shared.getOrdering("nd")[0].getIndices().copy()
    shared.destroy()
    return order


class Elimination:
    """The fill of a symmetric pattern whose rows are taken in an ``order``.

    ``counts`` has the entries in each column of L, and ``parents`` the elimination tree. Both refer to the
    attribute ``order``, which is equivalent and keeps subtrees together.
    """

    def __init__(self, matrix: csr_array, order: Indices) -> None:
        size, order = matrix.shape[0], np.ascontiguousarray(order)
        work, parents, counts, numbers = np.empty((4, size), np.int32)
        pattern = pointer(matrix.indptr), pointer(matrix.indices)
        _loops().analyse(size, *pattern, *map(pointer, (order, _inverse(order), work, parents, counts)))
        _loops().postorder(size, pointer(parents), pointer(work), pointer(numbers))
        former = _inverse(numbers)
        self.order: Indices = order[former]
        self.counts: Indices = counts[former]
        self.parents: Indices = np.where(parents < 0, parents, numbers[parents])[former]


class SparseFactors:
    """The factors of a semidefinite or quasi-definite matrix, without pivoting.

    Its pattern must be symmetric, with no empty row. An unknown whose pivot has cancelled to rounding is tied
    to zero. So a singular system that has solutions gets one of them.
    """

    def __init__(self, matrix: csr_array) -> None:
        size = matrix.shape[0]
        matrix.sort_indices()
        band = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        place = _inverse(band)
        envelope = np.sum(
            place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1]), dtype=np.int64
        )
        plan = Elimination(matrix, band if envelope < _NARROW * matrix.nnz else nested_dissection(matrix))
        self._order, place = plan.order, _inverse(plan.order)
        firsts = np.empty(size + 1, np.int32)
        count = _loops().find_supernodes(size, pointer(plan.parents), pointer(plan.counts), pointer(firsts))
        firsts = firsts[: count + 1].copy()
        widths = np.diff(firsts).astype(np.int64)
        heights = widths + plan.counts[firsts[1:] - 1] - 1
        heads, offsets = np.r_[0, np.cumsum(heights)], np.r_[0, np.cumsum(heights * widths)]
        owners, rows = np.repeat(np.arange(count, dtype=np.int32), widths), np.empty(heads[-1], np.int32)
        _loops().list_rows(
            size,
            *map(pointer, (matrix.indptr, matrix.indices, plan.order, place, plan.parents, firsts, owners)),
            pointer(heads.copy()), pointer(rows),
        )  # fmt: skip
        self.entries: Array = np.zeros(offsets[-1] + 8)
        _loops().factorise(
            count, *map(pointer, (matrix.indptr, matrix.indices, matrix.data, plan.order, place, firsts)),
            *map(pointer, (owners, heads, rows, offsets)), _NOISE,
            pointer(np.empty(size + 3 * count, np.int32)), pointer(self.entries),
        )  # fmt: skip
        self._arguments = (
            count,
            *map(pointer, (firsts, heads, rows, offsets, self.entries, np.empty(heights.max()))),
        )
        self._place = place

    def solve(self, b: Array) -> Array:
        x = b[self._order]
        _loops().solve(*self._arguments, pointer(x))
        return x[self._place]


def _inverse(order: Indices) -> Indices:
    place = np.empty_like(order)
    place[order] = np.arange(order.size, dtype=order.dtype)
    return place

"""A distributed symmetric matrix that stores half of its entries."""

from copy import copy
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array

from solvers.core.native import loops_beside, pointer
from solvers.matrices.sparse import from_scipy, send_to_owners, to_scipy

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]

_CHUNK_ENTRIES = 2**19

loops = loops_beside(__file__)


class SymmetricMatrix:
    """A = U + U^T + ``coupling``: U is upper triangular within each rank, and ``coupling`` joins the ranks.

    Unlike PETSc's SBAIJ format it offers Galerkin products, and diagonal blocks of any size: block ``b``
    has the local rows ``blocks[b]:blocks[b + 1]``.

    It is made from each rank's contribution U, over its own rows followed by the global rows ``ghosts``.
    """

    def __init__(self, comm: MPI.Intracomm, upper: csr_array, ghosts: Indices, blocks: Indices) -> None:
        self.comm, self.blocks = comm, blocks
        self.size = size = upper.shape[0] - ghosts.size
        self.start = comm.exscan(size) or 0
        self.sizes = ((size, comm.allreduce(size)),) * 2
        self.coupling: PETSc.Mat | None = None
        if comm.size > 1:
            upper = self._exchange(upper, ghosts)
        self.upper = csr_array(
            (
                upper.data,
                upper.indices.astype(np.int32, copy=False),
                upper.indptr[: size + 1].astype(np.int32),
            ),
            (size, size),
        )

    def _exchange(self, upper: csr_array, ghosts: Indices) -> csr_array:
        """Move the entries in ghost columns to their owners: into ``coupling``, or into the U returned."""
        size, start = self.size, self.start
        border = np.flatnonzero(upper.indices >= size)
        rows = np.r_[np.arange(start, start + size, dtype=np.int32), ghosts]
        i, j = rows[np.searchsorted(upper.indptr, border, side="right") - 1], rows[upper.indices[border]]
        mirrored = np.r_[i, j], np.r_[j, i], np.tile(upper.data[border], 2)
        i, j, values = send_to_owners(self.comm, size, *mirrored)
        away = (j < start) | (j >= start + size)
        coupling = coo_array((values[away], (i[away], j[away])), (size, self.sizes[0][1]))
        self.coupling = from_scipy(self.comm, coupling, size)
        j -= start
        own = ~away & (i <= j)
        i, j, values = i[own], j[own], values[own]
        return _merged(upper, csr_array((np.where(i == j, values / 2, values), (i, j)), (size, size)))

    @property
    def pointers(self) -> tuple[Any, Any, Any]:
        """U for the compiled loops."""
        return pointer(self.upper.indptr), pointer(self.upper.indices), pointer(self.upper.data)

    def diagonal(self) -> Array:
        return 2 * self.upper.diagonal()

    def plus(self, upper: csr_array) -> "SymmetricMatrix":
        """The matrix with this added to its U."""
        result = copy(self)
        result.upper = self.upper + upper
        return result

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.multAdd(matrix, x, y, y)

    def multAdd(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec) -> None:
        if self.coupling:
            self.coupling.multAdd(x, y, z)
        elif y != z:
            y.copy(z)
        loops().multiply(self.size, *self.pointers, pointer(x.array_r), pointer(z.array))

    def as_mat(self) -> PETSc.Mat:
        """A PETSc matrix that shares these entries, and can only multiply."""
        matrix = PETSc.Mat().createPython(self.sizes, self, comm=self.comm)
        matrix.setUp()
        return matrix

    def as_aij(self) -> PETSc.Mat:
        """A full copy in PETSc's usual format."""
        full = (self.upper + self.upper.T).tocsr()
        rows = csr_array((full.data, full.indices + self.start, full.indptr), (self.size, self.sizes[0][1]))
        return from_scipy(self.comm, rows + to_scipy(self.coupling) if self.coupling else rows, self.size)

    def galerkin(self, transfer: PETSc.Mat, *, block: int = 1) -> PETSc.Mat:
        """P^T A P, without the entries that cancel to rounding, as a jump penalty's do on a smooth space."""
        P = to_scipy(transfer)
        touched = np.zeros(P.shape[1], bool)
        touched[P.indices] = True
        used, places = np.flatnonzero(touched).astype(np.int32), np.cumsum(touched, dtype=np.int32) - 1
        P = csr_array((P.data, places[P.indices], P.indptr), (self.size, used.size))
        step = max(1, self.size * _CHUNK_ENTRIES // max(self.upper.nnz, 1))
        parts = [
            (P[i : i + step].T.tocsr() @ (self.upper[i : i + step] @ P)).tocoo()
            for i in range(0, max(self.size, 1), step)
        ]
        i, j, values = (np.concatenate([getattr(p, name) for p in parts]) for name in ("row", "col", "data"))
        del parts
        half = csr_array((values, (i, j)), (used.size,) * 2)
        local = (half + half.T).tocoo()
        owned, total = transfer.getSizes()[1]
        i, j, values = send_to_owners(self.comm, owned, used[local.row], used[local.col], local.data)
        product = csr_array((values, (i, j)), (owned, total))
        if self.coupling:
            product += to_scipy(transfer.transposeMatMult(self.coupling.matMult(transfer)))
        rows = np.repeat(np.arange(owned, dtype=np.int32), np.diff(product.indptr))
        diagonal = product.diagonal(transfer.getOwnershipRangeColumn()[0]) if owned else np.empty(0)
        product.data[np.abs(product.data) < 1e-12 * diagonal[rows]] = 0.0
        product.eliminate_zeros()
        return from_scipy(self.comm, product, owned, block=(block, block))


def _merged(upper: csr_array, more: csr_array) -> csr_array:
    """The leading block of ``upper`` plus a few ``more`` entries. A sum would copy it; this uses it up."""
    upper.sum_duplicates()
    size, values = more.shape[0], upper.data
    pointers, columns = (a.astype(np.int32, copy=False) for a in (upper.indptr, upper.indices))
    others = more.indptr.astype(np.int32), more.indices.astype(np.int32), more.data
    count = loops().trim_and_add(size, *map(pointer, (pointers, columns, values, *others)))
    if (total := pointers[size] + count) > values.size:
        columns, values = (np.pad(a, (0, total - a.size)) for a in (columns, values))
    loops().insert(size, count, *map(pointer, (pointers, columns, values, *others)))
    return csr_array((values[:total], columns[:total], pointers[: size + 1]), (size, size))

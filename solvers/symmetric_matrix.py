"""A distributed symmetric matrix that stores half of its entries."""

from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array, diags_array, triu

from solvers.native import load_library, pointer
from solvers.sparse import from_scipy, from_triplets, to_scipy

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]

_CHUNK_ENTRIES = 2**19


@cache
def loops() -> Any:
    return load_library(
        Path(__file__).with_suffix(".c"),
        """
        void multiply(int, const int32_t *, const int32_t *, const double *, const double *, double *);
        int invert_blocks(int, const int32_t *, int, const int32_t *, const int32_t *, const int32_t *,
                          const double *, const double *, int32_t *, double *);
        void sweep(int, int, int, const int32_t *, int64_t, const double *, const int32_t *, const int32_t *,
                   const int32_t *, const double *, const double *, double *, double *);
        """,
    )


class SymmetricMatrix:
    """A = U + U^T + ``coupling``: U is upper triangular within each rank, and ``coupling`` joins the ranks.

    Unlike PETSc's SBAIJ format it offers Galerkin products, and diagonal blocks of any size: block ``b``
    has the local rows ``blocks[b]:blocks[b + 1]``.

    It is made from each rank's contribution U, over its own rows followed by the global rows ``ghosts``.
    """

    def __init__(self, comm: MPI.Intracomm, upper: csr_array, ghosts: Indices, blocks: Indices) -> None:
        self.comm, self.blocks = comm, blocks
        self.size = size = upper.shape[0] - ghosts.size
        self.start = start = comm.exscan(size) or 0
        self.sizes = ((size, comm.allreduce(size)),) * 2
        self.coupling: PETSc.Mat | None = None
        if comm.size > 1:
            rows = np.r_[start + np.arange(size), ghosts]
            border = upper[:, size:].tocoo()
            i, j = rows[border.row], ghosts[border.col]
            sent = from_triplets(comm, self.sizes, np.r_[i, j], np.r_[j, i], np.tile(border.data, 2))
            received = to_scipy(sent).tocoo()
            sent.destroy()
            i, j, values = received.row, received.col, received.data
            own = (j >= start) & (j < start + size)
            self.coupling = from_scipy(
                comm, coo_array((values[~own], (i[~own], j[~own])), received.shape), size
            )
            inside = coo_array((values[own], (i[own], j[own] - start)), (size, size))
            upper.resize((size, size))
            upper = upper + (triu(inside, 1) + diags_array(inside.diagonal() / 2)).tocsr()
        self.upper = csr_array(
            (upper.data, upper.indices.astype(np.int32, copy=False), upper.indptr.astype(np.int32)),
            upper.shape,
        )

    @property
    def pointers(self) -> tuple[Any, Any, Any]:
        """U for the compiled loops."""
        return pointer(self.upper.indptr), pointer(self.upper.indices), pointer(self.upper.data)

    def diagonal(self) -> Array:
        return 2 * self.upper.diagonal()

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
        used, columns = np.unique(P.indices, return_inverse=True)
        P = csr_array((P.data, columns.astype(np.int32), P.indptr), (self.size, used.size))
        step = max(1, self.size * _CHUNK_ENTRIES // max(self.upper.nnz, 1))
        parts = [
            (P[i : i + step].T.tocsr() @ (self.upper[i : i + step] @ P)).tocoo()
            for i in range(0, max(self.size, 1), step)
        ]
        i, j, values = (np.concatenate([getattr(p, name) for p in parts]) for name in ("row", "col", "data"))
        del parts
        half = csr_array((values, (i, j)), (used.size,) * 2)
        local = (half + half.T).tocoo()
        sizes = (transfer.getSizes()[1],) * 2
        if self.coupling:
            total = from_triplets(self.comm, sizes, used[local.row], used[local.col], local.data)
            product = to_scipy(total) + to_scipy(transfer.transposeMatMult(self.coupling.matMult(transfer)))
            total.destroy()
        else:
            product = csr_array((local.data, (used[local.row], used[local.col])), (sizes[0][1],) * 2)
        return _without_noise(self.comm, product, block)


def _without_noise(comm: MPI.Intracomm, rows: csr_array, block: int) -> PETSc.Mat:
    """Drop the blocks that are negligible within their block row, and keep the others whole."""
    blocked = rows.tobsr((block, block))
    sizes = np.abs(blocked.data).max(axis=(1, 2), initial=0.0)
    owner = np.repeat(np.arange(blocked.indptr.size - 1), np.diff(blocked.indptr))
    largest = np.zeros(blocked.indptr.size - 1)
    np.maximum.at(largest, owner, sizes)
    keep = sizes > 1e-12 * largest[owner]
    pointers = np.r_[0, np.cumsum(keep)][blocked.indptr]
    kept = type(blocked)((blocked.data[keep], blocked.indices[keep], pointers), blocked.shape)
    return from_scipy(comm, kept, rows.shape[0], block=(block, block))

"""Between PETSc's distributed matrices and SciPy's, which hold one rank's rows with global columns."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array, sparray

from ranks.slices import Slices


def to_scipy(matrix: PETSc.Mat) -> csr_array:
    """A copy of this rank's rows."""
    (rows, _), (_, columns) = matrix.getSizes()
    return csr_array(matrix.getValuesCSR()[::-1], shape=(rows, columns))


def from_scipy(
    comm: MPI.Intracomm, rows: sparray, columns: int, *, block: tuple[int, int] = (1, 1)
) -> PETSc.Mat:
    """The matrix with each rank's ``rows``, acting on vectors with ``columns`` entries on this rank."""
    rows = rows.tocsr()
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType, copy=False), rows.data)
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, None)), bsize=block, csr=csr, comm=comm)


def diagonal_matrix(comm: MPI.Intracomm, values: NDArray[np.float64], *, block: int = 1) -> PETSc.Mat:
    """The matrix with each rank's ``values`` on its diagonal. Zeros are stored too."""
    rows = np.arange(values.size + 1, dtype=PETSc.IntType)
    csr = (rows, rows[:-1] + (comm.exscan(values.size) or 0), values)
    return PETSc.Mat().createAIJ(((values.size, None),) * 2, bsize=block, csr=csr, comm=comm)


def product(left: PETSc.Mat, right: PETSc.Mat, *spent: PETSc.Mat) -> PETSc.Mat:
    """A product that, unlike PETSc's, does not keep its factors alive. It destroys the ``spent`` ones."""
    tied = left.matMult(right)
    for matrix in spent:
        matrix.destroy()
    result = tied.duplicate(copy=True)
    tied.destroy()
    return result


def square_layout(matrix: PETSc.Mat) -> PETSc.Mat:
    """An identity on this matrix's rows, for a preconditioner that has no matrix of its own."""
    return PETSc.Mat().createConstantDiagonal((matrix.getSizes()[0],) * 2, 1.0, comm=matrix.comm)


def send_to_owners(
    comm: MPI.Intracomm, size: int, rows: NDArray[Any], columns: NDArray[Any], values: NDArray[np.float64]
) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.float64]]:
    """All ranks' entries that lie in this rank's ``size`` rows, which then count from 0."""
    rows, columns, values = Slices(comm, size).send(rows, columns, values)
    return rows, columns, values


def from_triplets(
    comm: MPI.Intracomm, sizes: Any, rows: NDArray[Any], columns: NDArray[Any], values: NDArray[np.float64]
) -> PETSc.Mat:
    """The sum of all ranks' entries, which may lie in any global row. ``sizes`` are as in PETSc."""
    (size, _), (width, _) = sizes
    rows, columns, values = send_to_owners(comm, size, rows, columns, values)
    return from_scipy(comm, csr_array((values, (rows, columns)), (size, comm.allreduce(width))), width)

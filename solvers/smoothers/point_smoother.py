"""One Gauss-Seidel sweep each way on a scalar matrix, at the cost of about two products in all."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array

from solvers.core.errors import SetupError
from solvers.core.native import load_library, pointer
from solvers.matrices.sparse import from_scipy


@cache
def _loops() -> Any:
    return load_library(
        Path(__file__).with_suffix(".c"),
        """
        typedef struct { int32_t *pointers, *columns; float *values; } Triangle;
        void split(int, int, const int32_t *, const int32_t *, const double *, const double *, Triangle,
                   Triangle);
        void forward(int, Triangle, const double *, const double *, double *);
        void residual(int, Triangle, const double *, const double *, double *);
        void backward(int, Triangle, Triangle, const double *, const double *, double *);
        """,
    )


class PointSmoother:
    """A smoother for ``AuxiliarySpace`` that keeps its own copy of ``rows``, this rank's rows of ``matrix``.

    Sweeps are local to each rank. The diagonal is raised by half the moduli of a row's entries on other
    ranks, so that they converge for every symmetric positive matrix.
    """

    def __init__(self, matrix: PETSc.Mat, rows: csr_array) -> None:
        comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        self._size = size = last - first
        self._diagonal = rows.diagonal(first) if size else np.zeros(0)
        if comm.allreduce(int(not (self._diagonal > 0).all())):
            raise SetupError("Gauss-Seidel smoothing needs a matrix with a positive diagonal.")
        self._rest: PETSc.Mat | None = None
        if comm.size > 1:
            away = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
            owners = np.searchsorted(rows.indptr, away, side="right") - 1
            coupling = csr_array((rows.data[away], (owners, rows.indices[away])), rows.shape)
            raised = 0.5 * abs(coupling).sum(axis=1)
            self._diagonal += raised
            shift = diags_array(raised, offsets=first, shape=rows.shape) if size else 0 * coupling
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

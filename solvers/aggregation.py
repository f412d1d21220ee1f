"""Smoothed aggregation for scalar problems (Vanek, Mandel and Brezina 1996), made to set up quickly."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array

from solvers.auxiliary_space import AuxiliarySpace, Correction, galerkin_product, prolongation
from solvers.multigrid import algebraic_multigrid
from solvers.native import load_library, pointer
from solvers.options import Options, create_pc
from solvers.point_smoother import PointSmoother
from solvers.preconditioner import Preconditioner
from solvers.sparse import from_scipy, to_scipy

_STRONG = 0.25  # as a fraction of the row's largest entry beside the diagonal
_DAMPING = 1.5
_COARSEST = 400
_VISITED_TWICE = 2  # coarse levels; this keeps counts from growing with the depth, for little extra work


@cache
def _loops() -> Any:
    return load_library(
        Path(__file__).with_suffix(".c"),
        """
        int aggregate(int, int, const int32_t *, const int32_t *, const double *, double, int32_t *,
                      int32_t *);
        void smooth(int, int, const int32_t *, const int32_t *, const double *, double, double,
                    const int32_t *, const int32_t *, int32_t *, int32_t *, double *);
        """,
    )


class SmoothedAggregation(Preconditioner):
    """One symmetric multigrid cycle for a positive definite AIJ matrix whose slow modes are locally constant.

    Above degree 1, give the scalar Lagrange ``space`` and the matrix's ``bcs``: linear elements then make
    the first coarse level. Aggregates stay within a rank. Where that stalls the coarsening, GAMG takes
    over. The coarsest level has the options prefix ``<prefix>coarse_``. Collective.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        *,
        space: fem.FunctionSpace | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        prefix: str = "amg_",
    ) -> None:
        self._prefix = prefix
        self._transfers: list[PETSc.Mat] = []
        if space is not None and space.ufl_element().embedded_superdegree > 1:
            linear = fem.functionspace(space.mesh, ("Lagrange", 1))
            self._transfers.append(prolongation(linear, space, bcs=bcs))
        self._cycle = self._build(matrix, 0, extend=True)

    def update(self, matrix: PETSc.Mat) -> None:
        """Become the cycle for a similar matrix of the same layout, with the same interpolations."""
        self._cycle = self._build(matrix, 0, extend=False)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle.apply(x, y)

    def describe(self) -> str:
        return f"smoothed aggregation, coarse levels of {[P.getSize()[1] for P in self._transfers]} rows"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"cycle": self._cycle}

    def _build(self, matrix: PETSc.Mat, level: int, *, extend: bool) -> PETSc.PC:
        rows = to_scipy(matrix)
        if extend and level == len(self._transfers) and (transfer := _interpolation(matrix, rows)):
            self._transfers.append(transfer)
        if level == len(self._transfers):
            return _coarsest_solver(matrix, f"{self._prefix}coarse_")
        smoother, transfer = PointSmoother(matrix, rows), self._transfers[level]
        del rows
        coarse = self._build(galerkin_product(matrix, transfer), level + 1, extend=extend)
        if level < _VISITED_TWICE and level + 1 < len(self._transfers):
            coarse = _Twice(coarse).as_pc(coarse.getOperators()[0])
        return AuxiliarySpace(matrix, [Correction(transfer, coarse)], smoother=smoother).as_pc(matrix)


class _Twice(Preconditioner):
    """A cycle, and the same cycle on what it leaves."""

    def __init__(self, cycle: PETSc.PC) -> None:
        self._cycle, self._matrix = cycle, cycle.getOperators()[0]
        self._update, self._residual = self._matrix.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle.apply(x, y)
        self._matrix.mult(y, self._residual)
        self._residual.aypx(-1.0, x)
        self._cycle.apply(self._residual, self._update)
        y.axpy(1.0, self._update)

    def describe(self) -> str:
        return "two cycles"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"cycle": self._cycle}


def _interpolation(matrix: PETSc.Mat, rows: csr_array) -> PETSc.Mat | None:
    """That from the aggregates, or None if the matrix is small or does not coarsen."""
    if matrix.getSize()[0] <= _COARSEST:
        return None
    comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    csr = last - first, first, pointer(rows.indptr), pointer(rows.indices), pointer(rows.data)
    labels = np.empty(last - first, np.int32)
    count = _loops().aggregate(*csr, _STRONG, pointer(labels), pointer(np.empty_like(labels)))
    if not 0 < (total := comm.allreduce(count)) <= 0.6 * matrix.getSize()[0]:
        return None
    labels[labels >= 0] += comm.exscan(count) or 0

    own = matrix.createVecRight()
    own.array_w[:] = labels
    columns = rows.indices[(rows.indices < first) | (rows.indices >= last)]
    away = PETSc.Vec().createSeq(columns.size, comm=PETSc.COMM_SELF)
    wanted = PETSc.IS().createGeneral(columns, comm=PETSc.COMM_SELF)
    PETSc.Scatter().create(own, wanted, away, None).scatter(own, away)

    result = np.empty_like(rows.indptr), np.empty_like(rows.indices), np.empty_like(rows.data)
    all_labels = pointer(labels), pointer(away.array.astype(np.int32))
    _loops().smooth(*csr, _STRONG, _DAMPING, *all_labels, *map(pointer, result))
    return from_scipy(comm, csr_array(result[::-1], shape=(last - first, total)), count)


def _coarsest_solver(matrix: PETSc.Mat, prefix: str) -> PETSc.PC:
    if matrix.getSize()[0] > _COARSEST:
        return algebraic_multigrid(matrix, prefix=prefix)
    factors: Options = {"pc_type": "lu", "pc_factor_zeropivot": 1e-300}
    if matrix.comm.size > 1:
        factors = {"pc_type": "redundant", **{f"redundant_{key}": value for key, value in factors.items()}}
    return create_pc(matrix, prefix, factors)

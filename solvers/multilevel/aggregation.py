"""Smoothed aggregation (Vanek, Mandel and Brezina 1996), made to set up quickly."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from solvers.core.native import loops_beside, pointer
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.gathered import small_inverse
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.multilevel.auxiliary_space import AuxiliarySpace, Correction, galerkin_product, prolongation
from solvers.multilevel.multigrid import algebraic_multigrid
from solvers.smoothers.gauss_seidel import PointSmoother
from solvers.smoothers.richardson import twice

type Labels = NDArray[np.int32]

_STRONG = 0.25  # as a fraction of the row's largest entry beside the diagonal
_DAMPING = 1.5
_COARSEST = 400
_VISITED_TWICE = 2  # coarse levels; this keeps counts from growing with the depth, for little extra work
_loops = loops_beside(__file__)


class SmoothedAggregation(Preconditioner):
    """One symmetric multigrid cycle for a positive definite AIJ matrix whose slow modes are locally constant.

    The components of a blocked matrix are aggregated separately, and stay coupled on every level.
    Above degree 1, give the Lagrange ``space`` and the matrix's ``bcs``: linear elements then make
    the first coarse level. Aggregates stay within a rank. Where that stalls the coarsening, GAMG takes
    over. The coarsest level has the options prefix ``<prefix>coarse_``. Collective.

    Set-up and one solve of a Laplacian are 5 to 7 times as fast as with ``algebraic_multigrid``, which is
    PETSc's GAMG (``benchmarks/own_parts.py``). That one remains for other slow modes and singular matrices.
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
            linear = fem.functionspace(space.mesh, ("Lagrange", 1, space.value_shape))
            self._transfers.append(prolongation(linear, space, bcs=bcs))
        size, components = (self._transfers or [matrix])[0].getLocalSize()[1], matrix.getBlockSize()
        kinds = np.arange(size, dtype=np.int32) % components if components > 1 else None
        self._cycle = self._build(matrix, 0, extend=True, kinds=kinds)

    def update(self, matrix: PETSc.Mat) -> None:
        """Become the cycle for a similar matrix of the same layout, with the same interpolations."""
        self._cycle = self._build(matrix, 0, extend=False)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle.apply(x, y)

    def describe(self) -> str:
        return f"smoothed aggregation, coarse levels of {[P.getSize()[1] for P in self._transfers]} rows"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"cycle": self._cycle}

    def _build(self, matrix: PETSc.Mat, level: int, *, extend: bool, kinds: Labels | None = None) -> PETSc.PC:
        rows = to_scipy(matrix)
        if extend and level == len(self._transfers) and (found := _interpolation(matrix, rows, kinds)):
            transfer, aggregate = found
            self._transfers.append(transfer)
            if kinds is not None:
                fine, kinds = kinds, np.empty(transfer.getLocalSize()[1], np.int32)
                kinds[aggregate[aggregate >= 0]] = fine[aggregate >= 0]
        if level == len(self._transfers):
            return _coarsest_solver(matrix, f"{self._prefix}coarse_")
        smoother, transfer = PointSmoother(matrix, rows), self._transfers[level]
        del rows
        coarse = self._build(galerkin_product(matrix, transfer), level + 1, extend=extend, kinds=kinds)
        if level < _VISITED_TWICE and level + 1 < len(self._transfers):
            coarse = twice(coarse)
        return AuxiliarySpace(matrix, [Correction(transfer, coarse)], smoother=smoother).as_pc(matrix)


def _interpolation(
    matrix: PETSc.Mat, rows: csr_array, kinds: Labels | None
) -> tuple[PETSc.Mat, Labels] | None:
    """That from the aggregates, and each row's aggregate; or None if the matrix is small or does not coarsen.

    Rows of different ``kinds`` are kept apart.
    """
    if matrix.getSize()[0] <= _COARSEST:
        return None
    comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    if kinds is not None:
        rows = _among_equals(matrix, rows, kinds)
    csr = last - first, first, pointer(rows.indptr), pointer(rows.indices), pointer(rows.data)
    local = np.empty(last - first, np.int32)
    count = _loops().aggregate(*csr, _STRONG, pointer(local), pointer(np.empty_like(local)))
    if not 0 < (total := comm.allreduce(count)) <= 0.6 * matrix.getSize()[0]:
        return None
    labels = np.where(local >= 0, local + np.int32(comm.exscan(count) or 0), local)
    away = _fetch(matrix, labels, rows.indices[(rows.indices < first) | (rows.indices >= last)])
    result = np.empty_like(rows.indptr), np.empty_like(rows.indices), np.empty_like(rows.data)
    _loops().smooth(*csr, _STRONG, _DAMPING, pointer(labels), pointer(away), *map(pointer, result))
    return from_scipy(comm, csr_array(result[::-1], shape=(last - first, total)), count), local


def _among_equals(matrix: PETSc.Mat, rows: csr_array, kinds: Labels) -> csr_array:
    """The entries whose row and column are of one kind."""
    first, last = matrix.getOwnershipRange()
    others = kinds.take(rows.indices - first, mode="clip")
    away = (rows.indices < first) | (rows.indices >= last)
    others[away] = _fetch(matrix, kinds, rows.indices[away])
    result = rows.copy()
    result.data *= others == np.repeat(kinds, np.diff(rows.indptr))
    result.eliminate_zeros()
    return result


def _fetch(matrix: PETSc.Mat, labels: Labels, rows: Labels) -> Labels:
    """The labels of any global ``rows``, given those of each rank's own."""
    own, fetched = matrix.createVecRight(), PETSc.Vec().createSeq(rows.size, comm=PETSc.COMM_SELF)
    own.array_w[:] = labels
    wanted = PETSc.IS().createGeneral(rows, comm=PETSc.COMM_SELF)
    PETSc.Scatter().create(own, wanted, fetched, None).scatter(own, fetched)
    return fetched.array.astype(np.int32)


def _coarsest_solver(matrix: PETSc.Mat, prefix: str) -> PETSc.PC:
    if matrix.getSize()[0] > _COARSEST:
        return algebraic_multigrid(matrix, prefix=prefix)
    return small_inverse(matrix, prefix, {"pc_type": "lu", "pc_factor_zeropivot": 1e-300})

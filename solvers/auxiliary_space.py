"""Auxiliary space preconditioning (Xu 1996; Hiptmair and Xu 2007)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from solvers.preconditioner import Preconditioner

_SOR = PETSc.Mat.SORType


@dataclass(frozen=True)
class Correction:
    """A map P from an auxiliary space, and an approximate inverse of P^T A P."""

    prolongation: PETSc.Mat
    inverse: PETSc.PC


class AuxiliarySpace(Preconditioner):
    """Gauss-Seidel sweeps around corrections from spaces on which multigrid works.

    It sweeps forward, applies the corrections in turn, each to the current residual, and sweeps backward.
    The result is symmetric if the list reads the same in both directions. With ``additive`` all
    corrections see one residual, which is cheaper and always symmetric.

    The sweeps are local to each rank, so the count of iterations grows a little with the ranks.
    """

    def __init__(
        self, matrix: PETSc.Mat, corrections: Sequence[Correction], *, sweeps: int = 1, additive: bool = False
    ) -> None:
        self._matrix, self._corrections = matrix, tuple(corrections)
        self._sweeps, self._additive = sweeps, additive
        self._residual = matrix.createVecLeft()
        self._work = [(c.prolongation.createVecRight(), c.prolongation.createVecRight()) for c in corrections]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        A, r = self._matrix, self._residual
        A.SOR(x, y, sortype=_SOR.LOCAL_FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS, its=self._sweeps)
        for i, (correction, (rhs, update)) in enumerate(zip(self._corrections, self._work, strict=True)):
            if i == 0 or not self._additive:
                A.mult(y, r)
                r.aypx(-1.0, x)
            correction.prolongation.multTranspose(r, rhs)
            correction.inverse.apply(rhs, update)
            correction.prolongation.multAdd(update, y, y)
        A.SOR(x, y, sortype=_SOR.LOCAL_BACKWARD_SWEEP, its=self._sweeps)

    def describe(self) -> str:
        order = "additive" if self._additive else "multiplicative"
        return f"auxiliary space, {order}, {self._sweeps} Gauss-Seidel sweeps each way"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {f"correction {i}": c.inverse for i, c in enumerate(self._corrections)}


def prolongation(
    source: fem.FunctionSpace, target: fem.FunctionSpace, *, bcs: Sequence[fem.DirichletBC] = ()
) -> PETSc.Mat:
    """Interpolation from ``source`` to ``target``, with zero rows where ``bcs`` constrain the target."""
    return constrain(interpolation_matrix(source, target), bcs)


def constrain(transfer: PETSc.Mat, bcs: Sequence[fem.DirichletBC] = ()) -> PETSc.Mat:
    """A copy of a map between spaces without its constrained rows and its rounding noise.

    Both would otherwise be stored, and fill the Galerkin product.
    """
    transfer.assemble()
    pointers, columns, values = transfer.getValuesCSR()
    rows = np.repeat(np.arange(pointers.size - 1), np.diff(pointers))
    largest = np.zeros(pointers.size - 1)
    np.maximum.at(largest, rows, np.abs(values))
    for bc in bcs:
        dofs, owned = bc.dof_indices()
        largest[dofs[:owned]] = np.inf
    keep = np.abs(values) > 1e-11 * largest[rows]
    pointers = np.concatenate([[0], np.cumsum(keep)])[pointers].astype(PETSc.IntType)
    result = PETSc.Mat().createAIJ(
        transfer.getSizes(),
        bsize=transfer.getBlockSizes(),
        csr=(pointers, columns[keep], values[keep]),
        comm=transfer.comm,
    )
    transfer.destroy()
    return result


def galerkin_product(matrix: PETSc.Mat, transfer: PETSc.Mat) -> PETSc.Mat:
    """P^T A P, made definite where the constraints have emptied columns of P."""
    product = matrix.ptap(transfer)
    coarse = product.duplicate(copy=True)  # the product itself keeps A P alive
    product.destroy()
    make_definite(coarse)
    return coarse


def make_definite(matrix: PETSc.Mat) -> None:
    """Raise the diagonal of a semidefinite matrix just above rounding, and fill its zeros."""
    diagonal = matrix.getDiagonal()
    values = diagonal.array
    largest = matrix.comm.tompi4py().allreduce(values.max(initial=0.0), op=MPI.MAX) or 1.0
    values[:] = np.where(values > 1e-26 * largest, values * (1 + 1e-12), largest)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    matrix.setDiagonal(diagonal)

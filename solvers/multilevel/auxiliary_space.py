"""Auxiliary space preconditioning (Xu 1996; Hiptmair and Xu 2007)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from solvers.core.preconditioner import Preconditioner
from solvers.matrices.sparse import diagonal_matrix
from solvers.smoothers.gauss_seidel import GaussSeidel


class Smoother(Protocol):
    """A relaxation and its transpose."""

    def before(self, b: PETSc.Vec, y: PETSc.Vec, r: PETSc.Vec) -> None:
        """Smooth from zero into ``y``, and leave the residual in ``r``."""

    def after(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """Smooth ``y`` in the opposite direction."""

    def describe(self) -> str: ...


@dataclass(frozen=True)
class Correction:
    """A map P from an auxiliary space, and an approximate inverse of P^T A P."""

    prolongation: PETSc.Mat
    inverse: PETSc.PC | PETSc.KSP


class AuxiliarySpace(Preconditioner):
    """Smoothing around corrections from spaces on which multigrid works.

    It smooths, applies the corrections in turn, each to the current residual, and smooths again.
    The result is symmetric if the list reads the same in both directions. With ``additive`` all
    corrections see one residual, which is cheaper and always symmetric.

    The default ``smoother`` makes ``sweeps`` Gauss-Seidel sweeps each way. They are local to each rank, so
    the count of iterations grows a little with the ranks.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        corrections: Sequence[Correction],
        *,
        sweeps: int = 1,
        smoother: Smoother | None = None,
        additive: bool = False,
    ) -> None:
        self._matrix, self._corrections, self._additive = matrix, tuple(corrections), additive
        self._smoother = smoother or GaussSeidel(matrix, sweeps=sweeps)
        self._residual = matrix.createVecLeft()
        self._work = [(c.prolongation.createVecRight(), c.prolongation.createVecRight()) for c in corrections]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        A, r = self._matrix, self._residual
        self._smoother.before(x, y, r)
        for i, (correction, (rhs, update)) in enumerate(zip(self._corrections, self._work, strict=True)):
            if i and not self._additive:
                A.mult(y, r)
                r.aypx(-1.0, x)
            correction.prolongation.multTranspose(r, rhs)
            inverse = correction.inverse
            (inverse.solve if isinstance(inverse, PETSc.KSP) else inverse.apply)(rhs, update)
            correction.prolongation.multAdd(update, y, y)
        self._smoother.after(x, y)

    def describe(self) -> str:
        order = "additive" if self._additive else "multiplicative"
        return f"auxiliary space, {order}, {self._smoother.describe()}"

    def parts(self) -> Mapping[str, PETSc.PC | PETSc.KSP]:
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
    values = matrix.getDiagonal().array
    largest = matrix.comm.tompi4py().allreduce(values.max(initial=0.0), op=MPI.MAX) or 1.0
    rise = np.where(values > 1e-30 * largest, 1e-12 * values, largest)
    addition = diagonal_matrix(matrix.comm.tompi4py(), rise, block=matrix.getBlockSize())
    complete = matrix.comm.tompi4py().allreduce(bool(values.all()), op=MPI.LAND)
    structure = PETSc.Mat.Structure
    matrix.axpy(1.0, addition, structure.SUBSET if complete else structure.DIFFERENT)
    addition.destroy()

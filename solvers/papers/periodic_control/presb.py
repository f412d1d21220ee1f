"""PRESB, the preconditioner for square blocks (Axelsson, Neytcheva and Ahmad 2014)."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.preconditioner import Preconditioner
from solvers.matrices.stacking import Stack

# The two forms of PRESB take equally many iterations where the diagonal of t K is twice that of M.
_BALANCE = 2.0


class Presb(Preconditioner):
    """An approximate inverse of [[M, -t K], [t K, M]], the real form of M + i t K, for GMRES.

    M and K are symmetric and semidefinite, and ``inverse`` approximates that of H = M + t K. This inverts
    [[M + 2 t K, -t K], [t K, M]], which puts the eigenvalues in [1/2, 1] if ``inverse`` is exact:

        h = H^-1 (r1 - r2),    y = H^-1 (r2 + M h) = h + z,    z = H^-1 (r2 - t K h) = y - h.

    Of y and z, it solves for the one that is smaller, y if t K dominates M. The other would lose it by
    cancellation whenever ``inverse`` is inexact.
    """

    def __init__(self, mass: PETSc.Mat, stiffness: PETSc.Mat, inverse: PETSc.PC, *, t: float = 1.0) -> None:
        if mass.getSize() != stiffness.getSize() or not t > 0:
            raise SetupError("PRESB needs two matrices of one size, and a positive t.")
        self._mass, self.t = mass, t
        self._stiffness, self._inverse = stiffness, inverse
        self.stiffness_ratio = t * _diagonal_ratio(stiffness, mass)
        self._stiff = self.stiffness_ratio > _BALANCE
        self._work = [mass.createVecRight() for _ in range(2)]
        self._stack = Stack(self._work)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._stack(x, y) as (loads, results):
            self.solve(*loads, *results)

    def solve(self, r1: PETSc.Vec, r2: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec) -> None:
        """The action on blocks that are held apart."""
        rhs, h = self._work
        rhs.waxpy(-1.0, r2, r1)
        self._inverse.apply(rhs, h)
        if self._stiff:
            self._mass.multAdd(h, r2, rhs)
            self._inverse.apply(rhs, y)
            z.waxpy(-1.0, h, y)
        else:
            self._stiffness.mult(h, rhs)
            rhs.aypx(-self.t, r2)
            self._inverse.apply(rhs, z)
            y.waxpy(1.0, h, z)

    def describe(self) -> str:
        return f"PRESB for M + i t K, t = {self.t:.3g}, solving for {'y' if self._stiff else 'z'}"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"M + t K": self._inverse}


def _diagonal_ratio(stiffness: PETSc.Mat, mass: PETSc.Mat) -> float:
    """The mean of K_ii / M_ii where M_ii is positive: the order of the largest eigenvalues of M^-1 K."""
    k, m = stiffness.getDiagonal().array, mass.getDiagonal().array
    ratios = k[m > 0] / m[m > 0]
    total, count = mass.comm.tompi4py().allreduce(np.array([ratios.sum(), ratios.size]))
    return float(total / count) if count else np.inf

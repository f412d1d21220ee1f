"""The augmented Lagrangian as a preconditioner (Benzi and Olshanskii 2006)."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.core.preconditioner import Preconditioner


class Augmented(Preconditioner):
    """For [[A, B^T], [B, 0]], from the ``inverse`` of the same system with A + B^T W B, whose Schur
    complement is nearer to W^-1. The solution is the same, and the matrix itself is left alone.

    W is the diagonal ``weights``. If the system's constraints are combinations of the rows of ``B``, the
    transpose of ``separate`` undoes that.
    """

    def __init__(
        self, inverse: PETSc.PC, B: PETSc.Mat, weights: NDArray[np.float64], separate: PETSc.Mat
    ) -> None:
        self._inverse, self._B, self._weights, self._separate = inverse, B, weights, separate
        self._work = *B.createVecs(), B.createVecLeft()
        self._load: PETSc.Vec | None = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        force, combined, rows = self._work
        self._load = x.copy(self._load)
        combined.array[:] = x.array_r[force.local_size :]
        self._separate.multTranspose(combined, rows)
        rows.array[:] *= self._weights
        self._B.multTranspose(rows, force)
        self._load.array[: force.local_size] += force.array_r
        self._inverse.apply(self._load, y)

    def describe(self) -> str:
        return "augmented Lagrangian"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"augmented system": self._inverse}

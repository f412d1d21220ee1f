"""The inverse of a Kronecker sum, by fast diagonalisation."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.preconditioner import Preconditioner
from solvers.papers.hyper_power.kronecker import KroneckerProduct, KroneckerSum
from solvers.papers.hyper_power.matrix_free import MatrixFree
from solvers.papers.hyper_power.mode_product import Factor, Matrix, dense
from solvers.papers.hyper_power.threads import Array, Workspace


class Modes(NamedTuple):
    """The solution of K U = M U diag(values) with U^T M U = I."""

    values: Array
    vectors: Factor

    @classmethod
    def of(cls, stiffness: Matrix, mass: Matrix) -> "Modes":
        pencil = dense(stiffness), dense(mass)
        for matrix in pencil:
            if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
                raise SetupError("Fast diagonalisation needs symmetric factors.")
        try:
            values, vectors = scipy.linalg.eigh(*pencil)
        except np.linalg.LinAlgError:
            raise SetupError("Fast diagonalisation needs positive definite mass matrices.") from None
        return cls(values, Factor(vectors))


class FastDiagonalisation(MatrixFree, Preconditioner):
    """U diag(1 / eigenvalues) U^T, both as a matrix and as a preconditioner. It has no options.

    U is the Kronecker product of each axis's eigenvectors, and the eigenvalues are the sums of theirs. Give
    the ``KroneckerSum`` to invert, or the ``Modes`` of its axes.
    """

    def __init__(
        self, operator: KroneckerSum | Sequence[Modes], *, workspace: Workspace | None = None
    ) -> None:
        if isinstance(operator, KroneckerSum):
            pairs = zip(operator.stiffness, operator.mass, strict=True)
            operator = [Modes.of(stiffness.matrix, mass.matrix) for stiffness, mass in pairs]
        self._workspace = workspace or Workspace()
        self.eigenvectors = KroneckerProduct([axis.vectors for axis in operator], workspace=self._workspace)
        self.eigenvalues = reduce(np.add.outer, [axis.values for axis in operator])
        self.shape = self.eigenvectors.shape
        magnitudes = abs(self.eigenvalues)
        if magnitudes.min() <= 4 * np.finfo(np.float64).eps * magnitudes.max():
            raise SetupError("The Kronecker sum is singular. Add a boundary condition or a mass term.")

    def act(self, x: Array, out: Array) -> Array:
        modal = self.eigenvectors.T.act(x, self._workspace.array("modal", self.eigenvalues.shape))
        modal /= self.eigenvalues
        return self.eigenvectors.act(modal, out)

    @property
    def T(self) -> "FastDiagonalisation":
        return self

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.act(x.array_r, y.array_w)

    def describe(self) -> str:
        return f"Fast diagonalisation on {' x '.join(map(str, self.eigenvalues.shape))} unknowns"

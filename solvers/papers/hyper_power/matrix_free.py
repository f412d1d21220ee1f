"""The base of the operators that act on one process's NumPy arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.papers.hyper_power.threads import Array


class MatrixFree(ABC):
    """The Python context of a sequential PETSc matrix. Use ``as_mat`` with PETSc, and ``@`` with NumPy."""

    shape: tuple[int, int]

    @abstractmethod
    def act(self, x: Array, out: Array) -> Array:
        """Overwrite ``out`` with the product, and return it. The arrays are contiguous and do not overlap."""

    @property
    @abstractmethod
    def T(self) -> "MatrixFree":
        """The transpose."""

    def __matmul__(self, x: Array) -> Array:
        if x.size != self.shape[1]:
            raise SetupError(f"An operator of shape {self.shape} cannot act on {x.size} numbers.")
        return self.act(np.ascontiguousarray(x, dtype=np.float64), np.empty(self.shape[0]))

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.act(x.array_r, y.array_w)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.T.act(x.array_r, y.array_w)

    def as_mat(self) -> PETSc.Mat:
        """A new matrix on ``COMM_SELF``."""
        return PETSc.Mat().createPython(self.shape, context=self, comm=PETSc.COMM_SELF).setUp()


class SymmetricOperator(MatrixFree):
    """A symmetric matrix, given by a function ``action(x, out)`` of flat arrays."""

    def __init__(self, size: int, action: Callable[[Array, Array], object]) -> None:
        self.shape = (size, size)
        self._action = action

    def act(self, x: Array, out: Array) -> Array:
        self._action(x.reshape(-1), out.reshape(-1))
        return out

    @property
    def T(self) -> "SymmetricOperator":
        return self

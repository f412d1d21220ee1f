"""The assembled equations. A vector here is a NumPy array of the values that a rank owns."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.assembly import matrix_of, vector_of
from problems.toolkit.fem.compilation import compile_form
from problems.transport.model import Model

type Array = NDArray[np.float64]


class System:
    """``matrix u = load()`` at the free dofs. The rows of the fixed ones give the flux there."""

    def __init__(self, model: Model, context: Context) -> None:
        self.model, self.context = model, context
        self.comm, self.fixed = model.mesh.comm, model.boundaries.fixed
        self.size = model.space.dofmap.index_map.size_local
        self.form = compile_form(model.operator(), context)
        self.matrix = self.assemble(self.form)
        self._load = compile_form(model.load(), context)
        self._x, self._y = self.matrix.createVecs()

    @cached_property
    def points(self) -> Array:
        """The position of each owned dof, as a row."""
        return self.model.space.tabulate_dof_coordinates()[: self.size, : self.model.domain.dim]

    def assemble(self, form: ufl.Form | fem.Form) -> PETSc.Mat:
        """The matrix of a bilinear form, with no boundary condition."""
        matrix = matrix_of(form, self.context)
        self._require_finite(matrix.norm())
        return matrix

    def vector(self, form: ufl.Form | fem.Form) -> Array:
        """The vector of a linear form."""
        return vector_of(form, self.context).array[: self.size].copy()

    def load(self) -> Array:
        """The right-hand side at the model's present time."""
        load = self.vector(self._load)
        self._require_finite(self.total(load))
        return load

    def times(self, matrix: PETSc.Mat, u: Array) -> Array:
        """The product ``matrix u``."""
        self._x.array_w[:] = u
        matrix.mult(self._x, self._y)
        return self._y.array_r.copy()

    def function(self, u: Array, name: str = "concentration") -> fem.Function:
        """The finite element function with these values."""
        function = fem.Function(self.model.space, name=name)
        function.x.array[: self.size] = u
        function.x.scatter_forward()
        return function

    def total(self, values: NDArray) -> float:
        """The sum over all ranks."""
        return float(self.comm.allreduce(values.sum()))

    def _require_finite(self, number: float) -> None:
        if not np.isfinite(number):
            self.model.coefficients.check_everywhere()
            raise CaseError(
                "A coefficient or a boundary flux is infinite or NaN inside some cell. "
                "Guard it with max(a, b) or where(condition, a, b), and check its units."
            )

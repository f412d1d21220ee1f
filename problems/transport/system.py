"""The assembled equations. A vector here is a NumPy array of the values that a rank owns."""

from collections.abc import Callable, Hashable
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
from problems.transport.compartments import Compartments, Concentration
from problems.transport.membranes.exchange import Exchange
from problems.transport.model import Model

type Array = NDArray[np.float64]


class System:
    """``matrix u = load()`` at the free dofs. The rows of the fixed ones give the flux there."""

    def __init__(self, model: Model, context: Context) -> None:
        self.model, self.context = model, context
        self.comm, self.fixed = model.mesh.comm, model.boundaries.fixed
        self.size = model.space.dofmap.index_map.size_local
        self.form = compile_form(model.operator(), context)
        self._forms: dict[Hashable, fem.Form] = {}
        self.update()
        self._x, self._y = self.matrix.createVecs()
        self.compartments = Compartments(model, self.matrix)

    def update(self) -> None:
        """Assemble for the velocity as it is now. The compartments stay."""
        self.exchange = Exchange(list(self.model.barriers.values()), self.model.space)
        self.matrix = self.assemble(self.form)
        self.exchange.add_to(self.matrix)
        for name in ("row_sums", "passing"):
            vars(self).pop(name, None)

    def compiled(self, key: Hashable, build: Callable[[], ufl.Form]) -> fem.Form:
        """A form that is built and compiled only on the first call with its key."""
        if key not in self._forms:
            self._forms[key] = compile_form(build(), self.context)
        return self._forms[key]

    @property
    def points(self) -> Array:
        """The position of each owned dof, as a row."""
        return self.model.points

    @cached_property
    def row_sums(self) -> Array:
        """The matrix's row sums, without the errors of rounding, of quadrature and of a computed flow.

        Those would act on a level as a reaction. Only where the velocity jumps are the plain sums needed.
        """
        plain = self.times(self.matrix, np.ones(self.size))
        strong = self.vector(self.compiled("uniform", self.model.on_uniform)) + self.exchange.row_sums
        errors = 1e-3 * self.passing + 1e-12 * np.abs(self.matrix.getDiagonal().array)
        return np.where(np.abs(plain - strong) <= errors, strong, plain)

    @cached_property
    def passing(self) -> Array:
        """About the volume of fluid that passes each owned node in unit time."""
        return self.vector(self.compiled("passing", self.model.passing))

    @cached_property
    def capacity(self) -> Array:
        """The pore volume of each owned node."""
        return self.vector(self.model.porosity * self.model.v * self.model.dx)

    def imposed(self, u: Concentration) -> Concentration:
        """A copy with the boundary values of the present time."""
        rest = self.model.boundaries.impose(u.rest)
        if u.levels.any():
            rest[self.fixed] -= u.levels[self.compartments.of[self.fixed]]
        return u._replace(rest=rest)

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
        load = self.vector(self.compiled("load", self.model.load)) + self.exchange.supply()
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

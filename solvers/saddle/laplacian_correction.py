"""A Schur complement preconditioner with a Laplacian for its slow modes."""

from collections.abc import Mapping, Sequence

from dolfinx import fem
from petsc4py import PETSc

from solvers.core.preconditioner import Preconditioner


class LaplacianCorrection(Preconditioner):
    """The approximate inverse S0^-1 + L^-1 of a Schur complement, where ``inner`` applies S0^-1.

    With L a weighted Laplacian, it serves where the slow pressures obey Darcy's law: in a long channel, or
    over a short time step (Cahouet and Chabard 1988).

    ``outflow`` holds the conditions p = 0 on the open boundaries, with which L must be assembled. Without
    any, L is singular, and its right-hand side is made consistent.
    """

    def __init__(
        self, inner: PETSc.PC, laplacian_inverse: PETSc.PC, *, outflow: Sequence[fem.DirichletBC] = ()
    ) -> None:
        self._inner, self._laplacian_inverse = inner, laplacian_inverse
        self._fixed = [dofs[:owned] for dofs, owned in (bc.dof_indices() for bc in outflow)]
        self._work = laplacian_inverse.getOperators()[0].createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        r, z = self._work
        self._inner.apply(x, y)
        self._load(x, y, r)
        for dofs in self._fixed:
            r.array[dofs] = 0.0
        if not self._fixed:
            r.shift(-r.sum() / r.getSize())
        self._laplacian_inverse.apply(r, z)
        y.axpy(1.0, z)

    def _load(self, x: PETSc.Vec, y: PETSc.Vec, out: PETSc.Vec) -> None:
        """The Laplacian's right-hand side, given the argument and the inner preconditioner's answer."""
        x.copy(out)

    def describe(self) -> str:
        return f"Laplacian correction, {'with an outflow' if self._fixed else 'enclosed flow'}"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"inner": self._inner, "Laplacian": self._laplacian_inverse}

"""The pressure convection-diffusion preconditioner (Kay, Loghin and Wathen 2002)."""

from collections.abc import Mapping, Sequence

from dolfinx import fem
from petsc4py import PETSc

from solvers.preconditioner import Preconditioner


class PressureConvectionDiffusion(Preconditioner):
    """The approximate inverse (I + L^-1 C) M^-1 of the Schur complement of an Oseen operator.

    All three act on the pressure space. M is the mass matrix over the viscosity, L is the viscosity times
    the Laplacian, and C is convection by the wind w: (w . grad p, q) - <(w . n) p, q> on the inflow.
    This is L^-1 (L + C) M^-1 without the error of an inexact L^-1 in the viscous part.

    ``outflow`` holds the conditions p = 0 on the open boundaries, with which L must be assembled. Those and
    the Robin term in C are what make the method converge with an outflow. Without any, L is singular, and
    its right-hand side is made consistent. The count of iterations grows with the Reynolds number.
    """

    def __init__(
        self,
        mass_inverse: PETSc.PC,
        laplacian_inverse: PETSc.PC,
        convection: PETSc.Mat,
        *,
        outflow: Sequence[fem.DirichletBC] = (),
    ) -> None:
        self._mass_inverse, self._laplacian_inverse = mass_inverse, laplacian_inverse
        self._convection = convection
        self._fixed = [dofs[:owned] for dofs, owned in (bc.dof_indices() for bc in outflow)]
        self._work = convection.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        r, z = self._work
        self._mass_inverse.apply(x, y)
        self._convection.mult(y, r)
        for dofs in self._fixed:
            r.array[dofs] = 0.0
        if not self._fixed:
            r.shift(-r.sum() / r.getSize())
        self._laplacian_inverse.apply(r, z)
        y.axpy(1.0, z)

    def describe(self) -> str:
        return f"pressure convection-diffusion, {'with an outflow' if self._fixed else 'enclosed flow'}"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"mass": self._mass_inverse, "Laplacian": self._laplacian_inverse}

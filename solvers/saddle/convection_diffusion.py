"""The pressure convection-diffusion preconditioner (Kay, Loghin and Wathen 2002)."""

from collections.abc import Sequence

from dolfinx import fem
from petsc4py import PETSc

from solvers.saddle.laplacian_correction import LaplacianCorrection


class PressureConvectionDiffusion(LaplacianCorrection):
    """The approximate inverse (I + L^-1 C) M^-1 of the Schur complement of an Oseen operator.

    All three act on the pressure space. M is the mass matrix over the viscosity, L is the viscosity times
    the Laplacian, and C is convection by the wind w: (w . grad p, q) - <(w . n) p, q> on the inflow.
    This is L^-1 (L + C) M^-1 without the error of an inexact L^-1 in the viscous part.

    ``outflow`` holds the conditions p = 0 on the open boundaries, with which L must be assembled. Those and
    the Robin term in C are what make the method converge with an outflow. The count of iterations grows
    with the Reynolds number.
    """

    def __init__(
        self,
        mass_inverse: PETSc.PC,
        laplacian_inverse: PETSc.PC,
        convection: PETSc.Mat,
        *,
        outflow: Sequence[fem.DirichletBC] = (),
    ) -> None:
        super().__init__(mass_inverse, laplacian_inverse, outflow=outflow)
        self._convection = convection

    def _load(self, x: PETSc.Vec, y: PETSc.Vec, out: PETSc.Vec) -> None:
        self._convection.mult(y, out)

    def describe(self) -> str:
        return f"pressure convection-diffusion, {'with an outflow' if self._fixed else 'enclosed flow'}"

"""PRESB for velocities that are free of divergence."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.core.preconditioner import Preconditioner
from solvers.matrices.stacking import Stack
from solvers.papers.periodic_control.presb import Presb


class PresbStokes(Preconditioner):
    """An approximate inverse of [[M, -t K], [t K, M]] for M = diag(M0, 0) and K = [[K0, -D^T], [-D, 0]].

    Each half of a vector holds the velocity components and then the pressure. ``presb`` treats M0 and K0
    for one component, and ``divergence`` has a block of D for each. In complex form, this is the lower block
    triangle with the Schur complement of Cahouet and Chabard (1988):

        v = presb(f),    p = (Kp^-1 + i t Mp^-1) (g + i t D v) / t^2.

    ``laplacian_inverse`` approximates the inverse of D M0^-1 D^T, and ``mass_inverse`` that of D K0^-1 D^T.
    """

    def __init__(
        self,
        presb: Presb,
        divergence: Sequence[PETSc.Mat],
        mass_inverse: PETSc.PC,
        laplacian_inverse: PETSc.PC,
    ) -> None:
        self._presb, self._divergence = presb, tuple(divergence)
        self._mass_inverse, self._laplacian_inverse = mass_inverse, laplacian_inverse
        self._work = [divergence[0].createVecLeft() for _ in range(3)]
        self._stack = Stack(2 * [*(D.createVecRight() for D in divergence), self._work[0]])

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        t, half = self._presb.t, len(self._divergence) + 1
        g1, g2, work = self._work
        with self._stack(x, y) as (loads, results):
            loads[half - 1].copy(g1)
            loads[-1].copy(g2)
            for i, D in enumerate(self._divergence):
                real, imaginary = results[i::half]
                self._presb.solve(loads[i], loads[half + i], real, imaginary)
                D.mult(imaginary, work)
                g1.axpy(-t, work)
                D.mult(real, work)
                g2.axpy(t, work)
            for own, other, sign, pressure in ((g1, g2, -1.0, results[half - 1]), (g2, g1, 1.0, results[-1])):
                self._laplacian_inverse.apply(own, pressure)
                self._mass_inverse.apply(other, work)
                pressure.axpby(sign / t, 1 / t**2, work)

    def describe(self) -> str:
        return f"block triangular, Cahouet-Chabard for the pressures, {self._presb.describe()}"

    def parts(self) -> Mapping[str, PETSc.PC]:
        pressure = {"pressure mass": self._mass_inverse, "pressure Laplacian": self._laplacian_inverse}
        return {**self._presb.parts(), **pressure}


def pressure_coupling(
    divergence: Sequence[PETSc.Mat], velocity: PETSc.Mat, pressure: PETSc.Mat
) -> NDArray[np.float64]:
    """How firmly the velocities hold each of this rank's pressures: 1 for a typical one, less if weakly.

    It compares the diagonal of D diag(``velocity``)^-1 D^T with that of ``pressure``, its stand-in. A
    pressure in a corner, among few free velocities, causes a small eigenvalue unless the stand-in is
    weakened there by this factor.
    """
    weights = velocity.getDiagonal()
    weights.reciprocal()
    total = divergence[0].createVecLeft()
    total.zeroEntries()
    for D in divergence:
        pointers, columns, values = D.getValuesCSR()
        squares = PETSc.Mat().createAIJ(D.getSizes(), csr=(pointers, columns, values**2), comm=D.comm)
        squares.multAdd(weights, total, total)
        squares.destroy()
    total.pointwiseDivide(total, pressure.getDiagonal())
    ratios = total.array * total.getSize() / (total.sum() or 1.0)
    # A pressure that no velocity sees has no equation, and needs no help.
    return np.where(ratios > 1e-10, ratios.clip(0.02, 1.0), 1.0)

"""Inverses of the pressure mass matrix and Laplacian, for the Schur complement of Cahouet and Chabard."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from problems.periodic_control.operators import Operators, Real
from solvers.core.preconditioner import Preconditioner
from solvers.multilevel.aggregation import SmoothedAggregation
from solvers.multilevel.multigrid import chebyshev
from solvers.papers.periodic_control.presb_stokes import pressure_coupling


class _PlusDiagonal(Preconditioner):
    """Another preconditioner plus a diagonal matrix."""

    def __init__(self, inverse: PETSc.PC, diagonal: Real) -> None:
        self._inverse, self._diagonal = inverse, diagonal

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inverse.apply(x, y)
        y.array_w[:] += self._diagonal * x.array_r

    def describe(self) -> str:
        return "with a Jacobi term for weakly held pressures"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"inverse": self._inverse}


def pressure_inverses(operators: Operators, *, exact: bool, weighted: bool) -> tuple[PETSc.PC, PETSc.PC]:
    """Mp^-1 and Kp^-1. If ``weighted``, both are raised where few velocities hold a pressure."""
    Mp, space = operators.Mp, operators.pressure_space
    assert space is not None
    # The shift makes the Neumann matrix definite, and lies far below its other eigenvalues.
    Kp = operators.Kp.copy()
    Kp.axpy(1e-3 / operators.diameter**2, Mp, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    if weighted:
        scale = Mp.createVecLeft()
        scale.array_w[:] = np.sqrt(pressure_coupling(operators.D, operators.K, Mp))
        Mp = Mp.copy()
        Mp.diagonalScale(scale, scale)
    if exact:
        mass = operators.definite_factors(Mp, "pressure_mass_")
        laplacian = operators.definite_factors(Kp, "pressure_laplacian_")
    else:
        bounds = (0.5, 1 + operators.dim / 2) if space.ufl_element().degree == 1 else None
        mass = chebyshev(Mp, steps=4, bounds=bounds, prefix="pressure_mass_")
        laplacian = SmoothedAggregation(Kp, space=space, prefix="pressure_laplacian_").as_pc(Kp)
    if weighted:
        excess = 1 / pressure_coupling(operators.D, operators.M, Kp) - 1
        laplacian = _PlusDiagonal(laplacian, 0.5 * excess / Kp.getDiagonal().array).as_pc(Kp)
    return mass, laplacian

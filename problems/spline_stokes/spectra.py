"""All eigenvalues of the preconditioned blocks, from dense matrices. For grids of a few cells."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from problems.spline_stokes.preconditioner import HyperPowerBlocks
from problems.spline_stokes.settings import CaseSettings
from problems.spline_stokes.system import discretise
from solvers.papers.hyper_power.threads import Array


def velocity_spectra(settings: CaseSettings, updates: int) -> list[Array]:
    """The eigenvalues of V_k A for k = 0 to ``updates``, in ascending order."""
    blocks = HyperPowerBlocks(discretise(settings).diagonalise(), updates)
    return _spectra(blocks.velocity, blocks.A)


def pressure_spectra(settings: CaseSettings, updates: int) -> list[Array]:
    """Those of Q_k B^T A^-1 B, for the case's ``schur_approximation``, without the constant's zero."""
    blocks = HyperPowerBlocks(discretise(settings).diagonalise(), updates, settings.schur_approximation)
    return [values[1:] for values in _spectra(blocks.pressure, blocks.schur_complement())]


def _spectra(preconditioners: list[PETSc.PC], operator: PETSc.Mat) -> list[Array]:
    def columns(action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> Array:
        x, y = operator.createVecs()
        matrix = np.eye(x.size)
        for column in matrix.T:
            x.array_w[:] = column
            action(x, y)
            column[:] = y.array_r
        return matrix

    A = columns(operator.mult)
    return [scipy.linalg.eigvalsh(A, columns(pc.apply), type=2) for pc in preconditioners]

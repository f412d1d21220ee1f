"""Uses of the eigenfunctions of the pressure space's Laplacian, the splines' analogue of cosines.

Along an axis they are the constant and the derivatives of the eigenfunctions of N, so they cost no new
eigenvalue problem.
"""

from functools import reduce

import numpy as np
from petsc4py import PETSc

from problems.spline_stokes.modal import ModalStokes
from solvers.core.preconditioner import Preconditioner
from solvers.papers.hyper_power.kronecker import KroneckerProduct
from solvers.papers.hyper_power.threads import Array


def remove_divergence(modal: ModalStokes, solution: Array) -> None:
    """Project the velocity in L2 onto those without divergence.

    An iteration makes the divergence small in the mean; at single points it is a thousand times larger. The
    projection moves the velocity by about the tolerance, and leaves a divergence that is rounding.
    """
    spaces, velocity = modal.spaces, modal.spaces.split(solution)[:-1]
    scratch, cosines = spaces.workspace, _cosines(modal)
    gradients, eigenvalues = _gradients(modal)
    analysis = [(axis.mass_M @ basis).T for axis, basis in zip(spaces.axes, cosines, strict=True)]
    divergence = spaces.divergence(velocity, scratch.array("scalar", eigenvalues.shape))
    potential = KroneckerProduct(analysis, workspace=scratch) @ divergence
    potential /= eigenvalues.ravel()
    for c, component in enumerate(velocity):
        gradient = KroneckerProduct(spaces.pick(c, gradients, cosines), workspace=scratch)
        component -= gradient.act(potential, scratch.array("scalar", component.shape))


def balancing_pressure(modal: ModalStokes, load: Array) -> Array:
    """The q for which B q is the gradient part of ``load``, in the sense of L2."""
    spaces, (gradients, eigenvalues), cosines = modal.spaces, _gradients(modal), _cosines(modal)
    potential = np.zeros(eigenvalues.size)
    for c, component in enumerate(spaces.split(load)[:-1]):
        potential += (
            KroneckerProduct(spaces.pick(c, gradients, cosines), workspace=spaces.workspace).T @ component
        )
    return KroneckerProduct(cosines, workspace=spaces.workspace) @ (potential / eigenvalues.ravel())


class ThinBox(Preconditioner):
    """``shift`` plus the inverse of the diagonal of B^T L^-1 B among the cosines, for modal pressures.

    Long waves of pressure move little fluid through a narrow gap, so the mass matrix alone needs more steps
    the thinner the box. The diagonal holds Reynolds' lubrication law for those waves.
    """

    def __init__(self, modal: ModalStokes, shift: float = 0.0) -> None:
        spaces = modal.spaces
        cosines = [
            M.vectors.matrix.T @ (axis.mass_M @ basis)
            for axis, M, basis in zip(spaces.axes, modal.across, _cosines(modal), strict=True)
        ]
        squares = [basis.T**2 for basis in cosines]
        slopes = [np.pad(np.diag(N.values), ((1, 0), (0, 0))) for N in modal.along]
        diagonal = np.zeros(spaces.pressure_size)
        for c, laplacian in enumerate(spaces.split(modal.laplacian)):
            diagonal += KroneckerProduct(spaces.pick(c, slopes, squares)) @ (1 / laplacian)
        diagonal[0] = 1.0
        self._weights = shift + 1 / diagonal
        self._basis = KroneckerProduct(cosines, workspace=spaces.workspace)
        self._waves = np.empty(spaces.pressure_size)

    @staticmethod
    def pays(modal: ModalStokes) -> bool:
        """Whether the box is thin enough for the steps saved to outweigh two changes of basis in each."""
        axes = modal.spaces.axes
        gaps = [axis.length for axis in axes if axis.no_slip]
        return bool(gaps) and max(axis.length for axis in axes) > 8 * min(gaps)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._basis.T.act(x.array_r, self._waves)
        self._waves *= self._weights
        self._basis.act(self._waves, y.array_w)

    def describe(self) -> str:
        return "Diagonal of the Schur complement in the eigenbasis of the pressure Laplacian"


def _gradients(modal: ModalStokes) -> tuple[list[Array], Array]:
    """For each axis, the cosines' gradients in N; and the eigenvalues, with infinity for the constant's."""
    # The gradient of a cosine is a multiple of a mode of N; that of the constant is zero.
    gradients = [np.pad(N.vectors.matrix * np.sqrt(N.values), ((0, 0), (1, 0))) for N in modal.along]
    eigenvalues = reduce(np.add.outer, [np.pad(N.values, (1, 0)) for N in modal.along])
    eigenvalues.flat[0] = np.inf
    return gradients, eigenvalues


def _cosines(modal: ModalStokes) -> list[Array]:
    """For each axis, the orthonormal eigenfunctions' coefficients in M, a column for each."""
    return [
        np.column_stack([axis.one / np.sqrt(axis.length), axis.D @ N.vectors.matrix / np.sqrt(N.values)])
        for axis, N in zip(modal.spaces.axes, modal.along, strict=True)
    ]

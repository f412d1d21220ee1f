"""The eigenvalues and the numerical range of a small case's preconditioned operator."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, eigs, eigsh

from problems.toolkit.case.context import Context
from problems.toolkit.fem.domain import load_domain
from problems.transport.model import Model
from problems.transport.recipes import LinearSolver
from problems.transport.settings import CaseSettings
from problems.transport.system import Array, System


def preconditioned_operator(settings: CaseSettings) -> LinearOperator:
    """A M^-1 for the case's Schwarz solver, Dirichlet rows included as in the paper. Not collective."""
    context = Context(comm=MPI.COMM_SELF)
    system = System(Model(load_domain(settings, context), settings), context)
    solver = LinearSolver(system, settings.solver, system.matrix, lambda: system.form)
    x, y = solver.matrix.createVecs()

    def product(vector: Array, *, transposed: bool) -> Array:
        x.array_w[:] = vector.ravel()
        pc, matrix = solver.ksp.pc, solver.matrix
        first, second = (matrix.multTranspose, pc.applyTranspose) if transposed else (pc.apply, matrix.mult)
        first(x, y)
        second(y, x)
        return x.array_r.copy()

    return LinearOperator(
        (system.size, system.size),
        matvec=lambda vector: product(vector, transposed=False),
        rmatvec=lambda vector: product(vector, transposed=True),
        dtype=float,
    )


def extreme_eigenvalues(operator: LinearOperator) -> tuple[float, float]:
    """The least and the greatest real part of an eigenvalue."""
    start = np.random.default_rng(0).random(operator.shape[0])
    least, greatest = (
        float(eigs(operator, k=1, which=which, v0=start, ncv=40, tol=1e-4)[0][0].real)
        for which in ("SR", "LR")
    )
    return least, greatest


def numerical_range(operator: LinearOperator, angles: int = 17) -> NDArray[np.complex128]:
    """A closed polygon of points x* T x on the boundary of the numerical range of a real operator T.

    The point furthest in direction ``phase`` comes from the top eigenvector of the Hermitian part of
    T / ``phase``. The range is symmetric about the real axis, so ``angles`` directions cover its upper half.
    """

    def times(matrix: LinearOperator, z: NDArray[np.complex128]) -> NDArray[np.complex128]:
        return matrix @ z.real + 1j * (matrix @ z.imag)

    points = []
    # A random part in every start, since the last eigenvector may lack the next one by symmetry.
    vector = start = (
        np.random.default_rng(0).standard_normal(operator.shape[0]) / operator.shape[0] ** 0.5 + 0j
    )
    for phase in np.exp(1j * np.linspace(0, np.pi, angles)):
        hermitian = LinearOperator(
            operator.shape,
            matvec=lambda z, p=phase: (times(operator, z) / p + times(operator.H, z) * p) / 2,
            dtype=complex,
        )
        vector = eigsh(hermitian, k=1, which="LA", v0=vector + start, tol=1e-2)[1][:, 0]
        points.append(np.vdot(vector, times(operator, vector)))
    return np.array([*points, *np.conj(points[::-1]), points[0]])

"""A coarse space for Schwarz methods: the strongest responses of each subdomain to data on its interface."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import linalg

from solvers.core.noise import noise
from solvers.papers.soras.robin_problems import RobinProblem

_OVERSAMPLING = 6
_NEGLIGIBLE = 1e-6  # singular values below this fraction of the largest are rounding error


def interface_responses(
    problem: RobinProblem, factors: PETSc.PC, weights: NDArray[np.float64], modes: int
) -> NDArray[np.float64]:
    """Up to ``modes`` leading left singular vectors of D B^-1 E, as rows.

    E extends interface data by zero, B is the Robin matrix and D the partition of unity. The vectors come
    from a randomised SVD with one power step, so the number of solves does not grow with the interface.
    """
    interface = problem.interface
    # Few modes in a tiny subdomain, or those of its neighbours would repeat them.
    modes = min(modes, len(interface), int(weights.sum() / 2))
    if modes == 0:
        return np.empty((0, len(weights)))

    def respond(data: NDArray[np.float64]) -> NDArray[np.float64]:
        extended = np.zeros((len(data), len(weights)))
        extended[:, interface] = data
        return weights * _solve(factors, extended)

    samples = modes + _OVERSAMPLING
    if len(interface) <= 3 * samples:
        responses = respond(np.eye(len(interface)))
    else:
        points = problem.points[interface]
        components = np.zeros(len(points), dtype=int)
        for shift in range(1, min(len(points), 9)):  # the components of a vector field share their point
            components[shift:] += (points[shift:] == points[:-shift]).all(axis=1)
        size = np.ptp(problem.points, axis=0).max()
        trials = noise(points / size, np.arange(samples)[:, None] + samples * components) - 0.5
        sharpened = _solve(factors, weights * respond(trials), transposed=True)[:, interface]
        responses = respond(linalg.qr(sharpened.T, mode="economic")[0].T)

    squares, combinations = linalg.eigh(responses @ responses.T)
    leading = np.flatnonzero(squares > _NEGLIGIBLE**2 * squares[-1])[-modes:]
    return (combinations[:, leading] / np.sqrt(squares[leading])).T @ responses


def coarse_basis(
    matrix: PETSc.Mat, problems: Sequence[RobinProblem], vectors: Sequence[NDArray[np.float64]]
) -> PETSc.Mat:
    """The matrix Z whose columns are all ranks' vectors, extended by zero. Collective."""
    columns, values, lengths = [np.empty(0, dtype=PETSc.IntType)], [np.empty(0)], [0]
    for problem, rows in zip(problems, vectors, strict=True):
        support = np.flatnonzero(rows.any(axis=0))
        columns.append(np.tile(problem.dofs[support], len(rows)))
        values.append(rows[:, support].ravel())
        lengths += [len(support)] * len(rows)
    csr = (np.cumsum(lengths, dtype=PETSc.IntType), np.concatenate(columns), np.concatenate(values))
    shape = ((len(lengths) - 1, PETSc.DECIDE), matrix.getSizes()[1])
    return PETSc.Mat().createAIJ(shape, csr=csr, comm=matrix.comm).transpose()


def _solve(factors: PETSc.PC, rows: NDArray[np.float64], *, transposed: bool = False) -> NDArray[np.float64]:
    """Solve for each row."""
    solutions = np.empty_like(rows)
    x, b = factors.getOperators()[0].createVecs()
    for row, solution in zip(rows, solutions, strict=True):
        b.array_w[:] = row
        (factors.applyTranspose if transposed else factors.apply)(b, x)
        solution[:] = x.array_r
    return solutions

"""Pairwise multigrid on finite difference matrices, against SciPy's direct solver."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

from solvers.core.errors import SetupError
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.multilevel.pairwise_multigrid import PairwiseMultigrid
from tests.support import on_ranks


def recirculation(n, nu):
    """Central differences for a vortex in the unit square."""
    ones, x = np.ones(n), np.arange(1, n + 1) / (n + 1)
    second = sparse.diags_array([-ones[1:], 2 * ones, -ones[1:]], offsets=[-1, 0, 1]) * (n + 1) ** 2
    first = sparse.diags_array([-ones[1:], ones[1:]], offsets=[-1, 1]) * (n + 1) / 2
    speed = sparse.diags_array(x - 0.5)
    return (
        nu * sparse.kronsum(second, second) + sparse.kron(speed, first) - sparse.kron(first, speed)
    ).tocsr()


def distributed(matrix):
    first, last = PETSc.Vec().createMPI(matrix.shape[0], comm=MPI.COMM_WORLD).owner_range
    rows = matrix[first:last]
    csr = (rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_WORLD)


def solve(reference):
    matrix = distributed(reference)
    x, b = matrix.createVecs()
    b.set(1.0)
    ksp = create_ksp(matrix, "fgmres", PairwiseMultigrid(matrix, coarsest=50))
    report = solve_linear(ksp, b, x, name="multigrid")
    exact = spsolve(reference.tocsc(), np.ones(b.size))
    np.testing.assert_allclose(x.array_r, exact[slice(*x.owner_range)], atol=1e-6 * exact.max())
    return report.iterations


@pytest.mark.parametrize(("nu", "most"), [(1.0, 16), (1e-2, 18), (1e-3, 25)])
def test_count_is_bounded_as_the_grid_is_refined(nu, most):
    assert max(solve(recirculation(n, nu)) for n in (100, 200, 300)) <= most


def test_units_do_not_matter():
    assert solve(2.0**-70 * recirculation(50, 1e-2)) == solve(recirculation(50, 1e-2))


def test_two_ranks():
    assert on_ranks(2, solve, recirculation(100, 1e-2)) <= 22


def test_diagonal_matrix():
    assert solve(sparse.diags_array(np.arange(1.0, 100)).tocsr()) == 1


def test_unsymmetric_pattern_is_refused():
    with pytest.raises(SetupError, match="wherever it stores"):
        PairwiseMultigrid(distributed(sparse.triu(recirculation(5, 1.0)).tocsr()))

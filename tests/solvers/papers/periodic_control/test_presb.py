"""PRESB and the stopping rule that goes with it, on random matrices."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from solvers import Control, SetupError
from solvers.core.options import create_pc
from solvers.drivers.weighted_gmres import solve_to_error
from solvers.matrices.sparse import from_scipy
from solvers.papers.periodic_control.presb import Presb
from solvers.papers.periodic_control.square_block import SquareBlock

SIZE = 12


def as_matrix(array):
    return from_scipy(MPI.COMM_SELF, csr_array(array), array.shape[1])


def random_system(seed, t):
    """M is definite and K only semidefinite."""
    generator = np.random.default_rng(seed)
    M, K = (B @ B.T for B in (generator.normal(size=(SIZE, columns)) for columns in (4 * SIZE, SIZE - 2)))
    presb = Presb(as_matrix(M), as_matrix(K), create_pc(as_matrix(M + t * K), "h_", {"pc_type": "lu"}), t=t)
    return np.block([[M, -t * K], [t * K, M]]), presb


@settings(max_examples=30)
@given(st.integers(0, 1000), st.floats(-5, 4))
def test_eigenvalues_lie_between_a_half_and_one(seed, exponent):
    A, presb = random_system(seed, 10**exponent)
    pc = presb.as_pc(as_matrix(A))
    x, y = pc.getOperators()[0].createVecs()
    columns = []
    for column in A.T:
        x.array_w[:] = column
        pc.apply(x, y)
        columns.append(y.array_r.copy())
    values = np.linalg.eigvals(columns)
    assert abs(values.imag).max() < 1e-3
    assert 0.5 - 1e-6 <= values.real.min() <= values.real.max() <= 1 + 1e-3


def test_it_takes_nested_vectors_and_refuses_another_size():
    A, presb = random_system(0, 1.0)
    x, y = as_matrix(A).createVecs()
    x.array_w[:] = np.arange(2 * SIZE)
    presb.apply(None, x, y)
    halves = [PETSc.Vec().createWithArray(half.copy(), comm=MPI.COMM_SELF) for half in np.split(x.array_r, 2)]
    nested = PETSc.Vec().createNest(halves, comm=MPI.COMM_SELF)
    result = nested.duplicate()
    presb.apply(None, nested, result)
    assert np.concatenate([half.array_r for half in result.getNestSubVecs()]) == pytest.approx(y.array_r)
    with pytest.raises(SetupError, match="24 rows"):
        presb.apply(None, halves[0], halves[1])


@pytest.mark.parametrize("components", [0, 2])
def test_the_square_block_multiplies_as_its_dense_matrix(components):
    generator = np.random.default_rng(components)
    M, K = generator.normal(size=(2, SIZE, SIZE))
    divergence = generator.normal(size=(components, 5, SIZE))
    block = SquareBlock(as_matrix(M), as_matrix(K), [as_matrix(D) for D in divergence])
    if components:
        D = np.hstack(divergence)
        M = block_diag(M, M, np.zeros((5, 5)))
        K = np.block([[block_diag(K, K), -D.T], [-D, np.zeros((5, 5))]])
    matrix = block.as_mat()
    x, y = matrix.createVecs()
    x.setRandom()
    for t in (0.3, 7.0):
        block.t = t
        matrix.mult(x, y)
        assert y.array_r == pytest.approx(np.block([[M, -t * K], [t * K, M]]) @ x.array_r)


def test_the_square_block_refuses_two_patterns():
    with pytest.raises(SetupError, match="one sparsity pattern"):
        SquareBlock(as_matrix(np.eye(3)), as_matrix(np.ones((3, 3))))


def test_a_small_part_of_the_solution_becomes_accurate_on_request():
    A, _ = random_system(1, 1e-4)
    matrix = as_matrix(A)
    x, b = matrix.createVecs()
    b.array_w[:] = np.arange(2 * SIZE) < SIZE
    exact = np.linalg.solve(A, b.array_r)[SIZE:]
    weights = x.duplicate()
    weights.set(1.0)

    def error(**size):
        pc = create_pc(matrix, "rough_", {"pc_type": "sor"})
        solve_to_error(matrix, pc, b, x, weights=weights, name="test", control=Control(rtol=1e-3), **size)
        return np.linalg.norm(x.array_r[SIZE:] - exact) / np.linalg.norm(exact)

    assert error(size=lambda x: np.linalg.norm(x.array_r[SIZE:])) < min(1e-3, error() / 10)

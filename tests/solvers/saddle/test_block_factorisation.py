"""The block preconditioners and their parts, against dense algebra."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from solvers.core.errors import SetupError
from solvers.core.options import create_pc
from solvers.matrices.sparse import from_scipy
from solvers.multilevel.componentwise import Componentwise
from solvers.saddle.block_factorisation import BlockFactorisation
from solvers.saddle.convection_diffusion import PressureConvectionDiffusion
from solvers.saddle.laplacian_correction import LaplacianCorrection

seeds = given(st.integers(0, 2**32))


def mat(dense):
    return from_scipy(MPI.COMM_SELF, csr_array(dense), dense.shape[1])


def inverse(dense):
    return create_pc(mat(dense), "test_", {"pc_type": "svd"})


def action(preconditioner, matrix):
    """The preconditioner as a dense matrix."""
    pc, (x, y), columns = preconditioner.as_pc(matrix), matrix.createVecs(), []
    for unit in np.eye(x.size):
        x.array[:] = unit
        pc.apply(x, y)
        columns.append(y.array.copy())
    return np.transpose(columns)


def regular(rng, size):
    return rng.uniform(-1, 1, (size, size)) + (size + 1) * np.eye(size)


@settings(max_examples=10)
@seeds
def test_each_shape_inverts_what_it_says(seed):
    rng = np.random.default_rng(seed)
    A, B, D = regular(rng, 5), rng.uniform(-1, 1, (3, 5)), -regular(rng, 3)
    Bt = B.T + rng.uniform(-0.1, 0.1, (5, 3))
    S = B @ np.linalg.solve(A, Bt) - D
    nest = PETSc.Mat().createNest([[mat(A), mat(Bt)], [mat(B), mat(D)]], comm=MPI.COMM_SELF)
    shapes = {
        "diagonal": block_diag(A, S),
        "upper": np.block([[A, Bt], [0 * B, -S]]),
        "full": np.block([[A, Bt], [B, D]]),
    }
    for shape, inverted in shapes.items():
        preconditioner = BlockFactorisation(nest, inverse(A), inverse(S), shape=shape)
        assert action(preconditioner, nest) @ inverted == pytest.approx(np.eye(8), abs=1e-11)


def test_a_plain_matrix_is_refused():
    with pytest.raises(SetupError, match="nested"):
        BlockFactorisation(mat(np.eye(2)), inverse(np.eye(1)), inverse(np.eye(1)))


@settings(max_examples=10)
@seeds
def test_the_parts_follow_their_formulas(seed):
    rng = np.random.default_rng(seed)
    M, L, C = (regular(rng, 4) for _ in range(3))
    Mi, Li = np.linalg.inv(M), np.linalg.inv(L) @ (np.eye(4) - 1 / 4)
    assert action(LaplacianCorrection(inverse(M), inverse(L)), mat(M)) == pytest.approx(Mi + Li)
    pcd = PressureConvectionDiffusion(inverse(M), inverse(L), mat(C))
    assert action(pcd, mat(M)) == pytest.approx(Mi + Li @ C @ Mi)
    alternating = np.kron(M, np.diag([1, 0, 1])) + np.kron(L, np.diag([0, 1, 0]))
    first, second = inverse(M), inverse(L)
    found = action(Componentwise([first, second, first]), mat(alternating))
    assert found @ alternating == pytest.approx(np.eye(12), abs=1e-12)

"""Failed solves say why, and factorisations that lack workspace are tried again."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from solvers.core.errors import ConvergenceError
from solvers.core.options import create_pc, default_options
from solvers.core.report import Control
from solvers.drivers import direct
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.matrices.sparse import from_scipy


def matrix(rows):
    return from_scipy(MPI.COMM_SELF, sparse.csr_array(rows), rows.shape[1])


def solve(A, method, pc, **keywords):
    x, b = A.createVecs()
    b.set(1.0)
    return solve_linear(create_ksp(A, method, pc), b, x, name="test", **keywords)


def test_petsc_s_reason_is_in_the_message():
    A = matrix(np.diag([1.0, -2.0, 3.0, -0.5]))
    with pytest.raises(
        ConvergenceError, match=r"not positive definite \(PETSc: DIVERGED_INDEFINITE_PC"
    ) as info:
        solve(A, "minres", direct.factorise(A))
    assert info.value.reason in str(info.value)
    singular = matrix(np.ones((2, 2)))
    with pytest.raises(ConvergenceError, match="DIVERGED_PC_FAILED, FACTOR_NUMERIC_ZEROPIVOT"):
        solve(singular, "gmres", create_pc(singular, "test_", {"pc_type": "lu"}))


def test_the_user_s_tolerance_holds_unless_the_caller_needs_more():
    A = matrix(np.diag(np.linspace(1, 100, 200)))
    identity = create_pc(A, "test_", {"pc_type": "none"})
    with default_options("", {"ksp_rtol": 1e-1}):
        assert 1e-2 < solve(A, "gmres", identity).residual < 1e-1
        with pytest.raises(ConvergenceError, match=r"-ksp_rtol 0\.1"):
            solve(A, "gmres", identity, control=Control())


@pytest.mark.parametrize("code", [-8, -9, -11, -12, -14, -15, -17, -20])
def test_every_workspace_error_is_retried_with_a_wider_margin(monkeypatch, code):
    A = matrix(np.diag([1.0, 2.0]))
    monkeypatch.setattr(direct, "_status", lambda pc: code * (pc.getFactorMatrix().getMumpsIcntl(14) < 500))
    assert solve(A, "gmres", direct.factorise(A)).iterations == 1
    with (
        default_options("direct_", {"mat_mumps_icntl_14": 20}),
        pytest.raises(ConvergenceError, match="icntl_14"),
    ):
        direct.factorise(A)


def test_factors_with_delayed_pivots_solve():
    line = sparse.diags_array([np.ones(39), np.ones(39)], offsets=[-1, 1])
    A = matrix(sparse.kronsum(line, 0.7 * line) + 1e-9 * sparse.eye_array(1600))
    factors = direct.factorise(A, symmetry="symmetric", options={"mat_mumps_icntl_12": 1})
    assert factors.getFactorMatrix().getMumpsInfog(13) > 0
    assert solve(A, "gmres", factors).iterations <= 2

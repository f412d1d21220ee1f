"""Newton's method with continuation, on scalar equations with known roots."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from scipy.special import lambertw

from solvers.core.errors import SetupError
from solvers.core.options import create_pc
from solvers.drivers.newton import NewtonError, solve_nonlinear


class Exponential:
    """x = 1 + t a exp(x), which has the root 1 - W(-t a e) up to a fold at t a = exp(-2)."""

    def __init__(self, a):
        self.a, self.jacobian = a, PETSc.Mat().createAIJ(1, nnz=1, comm=MPI.COMM_SELF)
        self.jacobian[0, 0] = 1.0
        self.jacobian.assemble()
        self.x, self.jacobians = self.jacobian.createVecRight(), 0

    def set_parameter(self, t):
        self.t = t

    def residual(self, x, out):
        with np.errstate(over="ignore"):
            out.array[:] = x.array_r - 1 - self.t * self.a * np.exp(x.array_r)

    def linearise(self, x):
        self.jacobians += 1
        self.jacobian[0, 0] = 1 - self.t * self.a * np.exp(x.array_r[0])
        self.jacobian.assemble()
        return create_pc(self.jacobian, "test_", {"pc_type": "jacobi"})


@pytest.mark.parametrize("a", [0.0, -3.0, 0.1])
def test_the_root_is_found_and_every_jacobian_counted(a):
    system = Exponential(a)
    report = solve_nonlinear(system, system.x, name="test")
    assert system.x[0] == pytest.approx(1 - lambertw(-a * np.e).real, abs=1e-7)
    assert len(report.linear_iterations) == system.jacobians <= 6
    assert report.solver.residual == report.solver.history[-1] <= 1e-8
    assert len(report.solver.history) == report.linear_solves + 1


def test_continuation_stops_at_a_fold():
    system = Exponential(1.0)
    with pytest.raises(NewtonError) as failure:
        solve_nonlinear(system, system.x, name="test")
    assert failure.value.cause == "diverged"
    assert failure.value.reached == pytest.approx(np.exp(-2), rel=0.05)
    assert not failure.value.report.converged


def test_an_error_in_a_callback_keeps_its_type():
    class Broken(Exponential):
        def linearise(self, x):
            raise SetupError("no preconditioner")

    system = Broken(0.1)
    with pytest.raises(SetupError, match="no preconditioner"):
        solve_nonlinear(system, system.x, name="test")

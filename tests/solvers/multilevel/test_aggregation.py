"""Smoothed aggregation, alone and for a changing shift."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

from solvers import SetupError, solve_linear
from solvers.drivers.krylov import create_ksp
from solvers.multilevel.aggregation import SmoothedAggregation
from solvers.papers.periodic_control.shifted_multigrid import ShiftedMultigrid
from tests.support import on_ranks


def matrices(n, dim=2, degree=1, height=1.0):
    grid = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(MPI.COMM_WORLD, *[n] * dim)
    grid.geometry.x[:, 1] *= height
    V = fem.functionspace(grid, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M, K = (assemble_matrix(fem.form(f * ufl.dx)) for f in (u * v, ufl.dot(ufl.grad(u), ufl.grad(v))))
    M.assemble()
    K.assemble()
    return M, K, V


def steps(A, preconditioner):
    x, b = A.createVecs()
    x.array_w[:] = np.random.default_rng(A.comm.rank).random(x.getLocalSize())
    A.mult(x, b)
    ksp = create_ksp(A, "cg", preconditioner, options={"ksp_norm_type": "natural"})
    report = solve_linear(ksp, b, x, name="cg")
    assert report.residual < 1e-7
    return report.iterations


def laplacian_steps(**keys):
    M, K, V = matrices(**keys)
    return steps(A := M + K, SmoothedAggregation(A, space=V))


@pytest.mark.parametrize(
    "keys", [{"n": 32}, {"n": 192}, {"n": 32, "degree": 2}, {"n": 16, "dim": 3}, {"n": 64, "height": 0.01}]
)
def test_few_steps_on_any_grid(keys):
    assert laplacian_steps(**keys) <= 16


def test_few_steps_on_three_ranks():
    assert on_ranks(3, laplacian_steps, n=96) <= 16


def asymmetry():
    M, K, V = matrices(24, degree=2)
    A = M + K
    pc = SmoothedAggregation(A, space=V).as_pc(A)
    (x, y), (Px, Py) = A.createVecs(), A.createVecs()
    x.array_w[:], y.array_w[:] = np.random.default_rng(A.comm.rank).normal(size=(2, x.getLocalSize()))
    pc.apply(x, Px)
    pc.apply(y, Py)
    return abs(x.dot(Py) - y.dot(Px)) / np.sqrt(x.dot(Px) * y.dot(Py))


def test_the_cycle_is_symmetric_on_two_ranks():
    assert on_ranks(2, asymmetry) < 1e-6


@pytest.mark.parametrize("degree", [1, 2])
def test_one_hierarchy_serves_every_shift(degree):
    M, K, V = matrices(40, degree=degree)
    cycle = ShiftedMultigrid(M, K, V, t=1.0)
    for t in (1.0, 1e-2, 1e-4, 1e-5, 1e-8, 10.0):
        cycle.shift(t)
        assert steps(M + t * K, cycle) <= 16


def test_a_negative_matrix_is_refused():
    M, K, _ = matrices(32)
    with pytest.raises(SetupError, match="positive diagonal"):
        SmoothedAggregation(-(M + K))


def elasticity_steps(n, degree):
    grid = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(grid, ("Lagrange", degree, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx
    A = assemble_matrix(fem.form(strains + 100 * n * ufl.dot(u, v) * ufl.ds))
    A.assemble()
    return steps(A, SmoothedAggregation(A, space=V))


def test_coupled_components_take_few_steps_on_any_mesh_and_ranks():
    counts = [elasticity_steps(24, 1), elasticity_steps(128, 1), elasticity_steps(32, 2)]
    assert max(*counts, on_ranks(2, elasticity_steps, 64, 1)) <= 20

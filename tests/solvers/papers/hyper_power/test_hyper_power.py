"""The hyper-power update on small matrices with known spectra, and on a finite element problem."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.options import create_pc
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.papers.hyper_power.update import HyperPower
from tests.support import on_ranks


def with_spectrum(values):
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((len(values),) * 2))[0]
    return rotation @ np.diag(values) @ rotation.T


def update(matrix, updates, **keywords):
    """The preconditioner that starts from the identity, and its matrix."""
    A = PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
    method = HyperPower(create_pc(A, "base_", {"pc_type": "none"}), A, updates, **keywords)
    pc, (x, y), columns = method.as_pc(A), A.createVecs(), []
    for unit in np.eye(len(matrix)):
        x.array[:] = unit
        pc.apply(x, y)
        columns.append(y.array.copy())
    return method, np.transpose(columns)


@pytest.mark.parametrize("updates", range(5))
def test_it_is_the_neumann_series(updates):
    A = with_spectrum(np.linspace(0.2, 1.7, 8))
    method, P = update(A, updates, safeguard="refuse")
    series = sum(np.linalg.matrix_power(np.eye(8) - A, j) for j in range(2**updates))
    np.testing.assert_allclose(P, series, atol=1e-13)
    assert method.spectrum == (pytest.approx((0.2, 1.7)) if updates else None)


@settings(max_examples=20)
@given(st.floats(-6, 6), st.floats(0.1, 4), st.integers(1, 3))
def test_any_definite_spectrum_is_brought_into_range(log_largest, log_condition, updates):
    A = with_spectrum(np.logspace(log_largest - log_condition, log_largest, 30))
    values = np.linalg.eigvals(update(A, updates)[1] @ A).real
    assert values.min() > 0
    assert 0.5 < values.max() < 1 + 1e-9


def test_a_null_space_does_no_harm():
    method, _ = update(with_spectrum([0, 0.5, 1, 1.5]), 2)
    assert method.spectrum == pytest.approx((0.5, 1.5))
    assert method.scale == 1


def test_complex_eigenvalues_are_scaled_into_the_disc():
    A = np.array([[0.5, 1.2], [-1.2, 0.5]])
    np.testing.assert_allclose(update(A, 9, symmetric=False)[1], np.linalg.inv(A), atol=1e-6)


@pytest.mark.parametrize(
    ("values", "keywords", "message"),
    [
        ([0.5, 1, 2.5], {"safeguard": "refuse"}, r"\[0.5, 2.5\]"),
        ([-0.5, 1, 1.5], {}, "not positive definite"),
        ([-0.5, 1, 1.5], {"symmetric": False}, "not positive definite"),
        ([-0.5, -1], {}, "not positive definite"),
        ([0, 0], {}, "not positive definite"),
        ([1, 1], {"safeguard": "scale"}, "safeguard must be"),
    ],
)
def test_refusals(values, keywords, message):
    with pytest.raises(SetupError, match=message):
        update(with_spectrum(values), 1, **keywords)


def diffusion(base):
    """CG counts and solutions for 0 to 3 updates, whose operator has the mean of a varying coefficient."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, slope = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    coefficient = 1 + slope * (ufl.SpatialCoordinate(domain)[0] - 0.5)
    form = fem.form(coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 50 * u * v * ufl.dx)
    approximation = assemble_matrix(form)
    slope.value = 0.1
    A = assemble_matrix(form)
    for matrix in (approximation, A):
        matrix.assemble()
    pc = create_pc(approximation, "base_", {"pc_type": base})
    x, b = A.createVecs()
    b.set(1.0)
    runs = []
    for updates in range(4):
        method = HyperPower(pc, approximation, updates)
        report = solve_linear(create_ksp(A, "cg", method), b, x, name="cg")
        runs.append((report.iterations, x.norm(), method.scale))
    return runs


@pytest.mark.parametrize(("ranks", "base"), [(1, "jacobi"), (1, "icc"), (2, "jacobi")])
def test_updates_cut_the_count_on_a_finite_element_problem(ranks, base):
    counts, norms, scales = np.transpose(diffusion(base) if ranks == 1 else on_ranks(ranks, diffusion, base))
    assert (counts[1:] < 0.8 * counts[:-1]).all()
    np.testing.assert_allclose(norms, norms[0], rtol=1e-7)
    assert (scales[-1] < 1) == (base == "jacobi")  # Jacobi's spectrum passes 2 for quadratic elements

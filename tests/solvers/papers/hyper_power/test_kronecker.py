"""Kronecker operators and fast diagonalisation against the matrices that they stand for."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from solvers.core.errors import SetupError
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.papers.hyper_power.fast_diagonalisation import FastDiagonalisation
from solvers.papers.hyper_power.kronecker import KroneckerProduct, KroneckerSum, WeightedKronecker
from solvers.papers.hyper_power.threads import in_parallel, thread_count

orders = st.integers(1, 6)
seeds = st.integers(0, 1000)


def kron(factors):
    return reduce(np.kron, factors)


def kron_sum(stiffness, mass):
    return sum(kron([*mass[:a], K, *mass[a + 1 :]]) for a, K in enumerate(stiffness))


def banded(rng, rows, columns, width):
    offsets = np.subtract.outer(np.arange(rows) * columns // rows, np.arange(columns))
    return rng.standard_normal((rows, columns)) * (abs(offsets) <= width)


def definite(rng, order):
    root = rng.standard_normal((order, order))
    return root @ root.T + np.eye(order)


def assert_acts_as(operator, matrix, rng):
    """Through PETSc, both ways."""
    mat = operator.as_mat()
    x, y = mat.createVecs()
    x.array[:] = rng.standard_normal(x.size)
    mat.mult(x, y)
    np.testing.assert_allclose(y.array, matrix @ x.array, atol=1e-11 * abs(y.array).max())
    mat.multTranspose(y, x)
    np.testing.assert_allclose(x.array, matrix.T @ y.array, atol=1e-11 * abs(x.array).max())


@settings(max_examples=30)
@given(st.lists(st.tuples(orders, orders), min_size=1, max_size=4), seeds)
def test_product(shapes, seed):
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal(shape) for shape in shapes]
    assert_acts_as(KroneckerProduct(factors), kron(factors), rng)


@settings(max_examples=20)
@given(st.lists(orders, min_size=1, max_size=4), seeds)
def test_sum_and_its_inverse(sizes, seed):
    rng = np.random.default_rng(seed)
    K, M = ([rng.standard_normal((m, m)) for m in sizes] for _ in range(2))
    assert_acts_as(KroneckerSum(K, M), kron_sum(K, M), rng)
    assert_acts_as(KroneckerSum(K), kron_sum(K, [np.eye(m) for m in sizes]), rng)
    K, M = ([definite(rng, m) for m in sizes] for _ in range(2))
    assert_acts_as(FastDiagonalisation(KroneckerSum(K, M)), np.linalg.inv(kron_sum(K, M)), rng)


@settings(max_examples=20)
@given(st.lists(st.tuples(orders, orders, orders, st.booleans()), min_size=2, max_size=3), seeds)
def test_weighted_product(axes, seed):
    rng = np.random.default_rng(seed)
    test, trial = ([rng.standard_normal((axis[0], axis[side])) for axis in axes] for side in (1, 2))
    weights = rng.random([points if varies else 1 for points, _, _, varies in axes])
    diagonal = np.broadcast_to(weights, [axis[0] for axis in axes]).reshape(-1, 1)
    assert_acts_as(WeightedKronecker(test, weights, trial), kron(test).T @ (diagonal * kron(trial)), rng)


@pytest.mark.parametrize("width", [2, 1000], ids=["banded", "dense"])
@pytest.mark.parametrize(
    "shapes",
    [
        [(67, 67), (70, 70), (65, 65)],
        [(40, 90), (75, 60), (50, 50)],
        [(60, 50), (30, 80), (200, 70)],
        [(500, 301), (290, 450)],
    ],
)
def test_large_arrays_on_any_number_of_threads(shapes, width):
    """Large enough to be cut into tiles, blocks and slabs, with remainders."""
    rng = np.random.default_rng(0)
    factors = [banded(rng, *shape, width) for shape in shapes]
    factors[0][:20] = 0
    x = expected = rng.standard_normal([columns for _, columns in shapes])
    for factor in factors:
        expected = np.tensordot(expected, factor, (0, 1))
    weights = rng.random(expected.shape)
    product = KroneckerProduct([scipy.sparse.csr_array(factors[0]), *factors[1:]])
    form = WeightedKronecker(factors, weights, factors)
    results = []
    for threads in (1, 3):
        with threadpool_limits(threads):
            results.append((product @ x, form @ x))
            assert thread_count() == threads
    for values, moments in results:
        np.testing.assert_allclose(values, expected.ravel(), atol=1e-13 * abs(expected).max())
        np.testing.assert_allclose(moments, product.T @ (weights * expected), atol=1e-13 * abs(moments).max())


def test_every_thread_runs_blas_serially():
    counts = []
    with threadpool_limits(3):
        in_parallel(lambda part: counts.append(thread_count()), 3, flops=1e9)
    assert counts == [1, 1, 1]


def test_an_error_in_a_thread_reaches_the_caller():
    def task(part):
        if part.start:
            raise MemoryError

    with threadpool_limits(2):
        with pytest.raises(MemoryError):
            in_parallel(task, 2, flops=1e9)
        assert thread_count() == 2


def test_fast_diagonalisation_solves_poisson_in_one_step():
    second_difference = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    laplacian = KroneckerSum([second_difference] * 3)
    matrix = laplacian.as_mat()
    x, b = matrix.createVecs()
    b.set(1.0)
    report = solve_linear(create_ksp(matrix, "cg", FastDiagonalisation(laplacian)), b, x, name="cg")
    assert report.iterations == 1
    assert report.residual < 1e-12


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: KroneckerProduct([]), "at least one"),
        (lambda: KroneckerProduct([np.ones(3)]), "must be a matrix"),
        (lambda: KroneckerProduct([np.eye(3)]) @ np.ones(4), "cannot act"),
        (lambda: KroneckerSum([np.eye(2)], [np.eye(3)]), "same orders"),
        (lambda: WeightedKronecker([np.eye(2)] * 2, 1.0, [np.eye(3)] * 2), "same grid"),
        (lambda: FastDiagonalisation(KroneckerSum([np.tri(2)])), "symmetric"),
        (lambda: FastDiagonalisation(KroneckerSum([np.eye(2)], [-np.eye(2)])), "positive definite"),
        (lambda: FastDiagonalisation(KroneckerSum([np.ones((2, 2))] * 2)), "singular"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(SetupError, match=message):
        build()

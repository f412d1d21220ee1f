"""Groups, their factors and the sweeps over them, against SciPy and dense algebra."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.common import IndexMap
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from solvers.matrices.grouping import Blocks, linked_groups
from solvers.matrices.sparse import from_scipy
from solvers.matrices.sparse_factors import Elimination, SparseFactors, nested_dissection
from solvers.smoothers.block_solves import BlockSolves
from tests.support import on_ranks


def gram(rng, size, rows, width):
    """A sparse matrix of rank min(size, rows), at most."""
    columns = rng.integers(size, size=(rows, width))
    columns[: min(rows, size), 0] = np.arange(min(rows, size))
    places = np.repeat(np.arange(rows), width), columns.ravel()
    half = sparse.csr_array((rng.normal(size=columns.size), np.array(places, np.int32)), (rows, size))
    return (half.T @ half).tocsr()


@pytest.mark.parametrize("seed", range(12))
def test_factors_solve_a_quasi_definite_matrix_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 250, size=2)
    A, D = (gram(rng, k, k, 1 + seed % 4) + sparse.eye_array(k) for k in (n, m))
    C = sparse.random_array((m, n), density=min(1, seed % 3 / n), rng=rng)
    units = sparse.diags_array(10 ** rng.uniform(-12, 12, n + m))
    matrix, x = sparse.block_array([[A, C.T], [C, -D]]), rng.normal(size=n + m)
    solution = SparseFactors((units @ matrix @ units).tocsr()).solve(units @ (matrix @ x))
    assert units @ solution == pytest.approx(x, abs=1e-10)


def test_factors_solve_a_singular_matrix_that_has_solutions():
    chain = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(29, 30))
    grid = sparse.kronsum(chain.T @ chain, chain.T @ chain)
    matrix = sparse.block_diag([grid, 1e-20 * grid], format="csr")
    b = matrix @ np.random.default_rng(0).normal(size=1800)
    x = SparseFactors(matrix).solve(b)
    assert np.abs((matrix @ x - b) / matrix.diagonal()).max() < 1e-10
    assert np.abs(x).max() < 20


def test_the_fill_is_that_of_dense_cholesky():
    matrix = (gram(np.random.default_rng(1), 120, 120, 2) + sparse.eye_array(120)).tocsr().sorted_indices()
    plan = Elimination(matrix, nested_dissection(matrix))
    factor = np.linalg.cholesky(matrix.toarray()[np.ix_(plan.order, plan.order)])
    assert (np.count_nonzero(factor, axis=0) == plan.counts).all()


def groups_of(size, links, weights, limit):
    """Each rank holds a range of the items, and sees all others as ghosts."""
    comm = MPI.COMM_WORLD
    owners = (np.arange(size) * comm.size // size).astype(np.int32)
    order = np.argsort(owners != comm.rank, kind="stable")
    owned = np.count_nonzero(owners == comm.rank)
    items = IndexMap(comm, owned, order[owned:], owners[order[owned:]], 1)
    mine = owners[links[0]] == comm.rank
    labels, sizes = linked_groups(items, np.argsort(order)[links[:, mine]], weights[mine], limit)
    return tuple(np.concatenate(comm.allgather(values[:owned])) for values in (labels, sizes))


def grid_links(n):
    index = np.arange(n * n).reshape(n, n)
    return np.array(
        [np.r_[index[:, :-1].ravel(), index[:-1].ravel()], np.r_[index[:, 1:].ravel(), index[1:].ravel()]]
    )


def both_kinds_of_groups():
    scattered = np.random.default_rng(2).integers(300, size=(2, 140))
    weights = np.repeat([1e-4, 1.0], 32 * 31)
    cut, flat = (groups_of(1024, grid_links(32), weights, limit)[0] for limit in (16, 64))
    return scattered, *groups_of(300, scattered, np.ones(140), 300), cut, flat


@pytest.mark.parametrize("ranks", [1, 3])
def test_groups_are_the_connected_pieces_and_large_ones_are_cut_at_weak_links(ranks):
    links, labels, sizes, cut, flat = (
        on_ranks(ranks, both_kinds_of_groups) if ranks > 1 else both_kinds_of_groups()
    )
    pieces = connected_components(sparse.coo_array((np.ones(140), links), (300, 300)))[1]
    assert ((labels[:, None] == labels) == (pieces[:, None] == pieces)).all()
    assert (sizes == np.bincount(pieces)[pieces]).all()
    assert np.unique(cut, return_counts=True)[1].max() <= 16
    assert np.unique(flat).size == 1
    if ranks == 1:
        assert np.count_nonzero(np.diff(cut.reshape(32, 32), axis=0)) == 32  # each strong line is only halved


def test_sweeps_are_transposes_and_contract_the_error_on_overlapping_blocks():
    rng = np.random.default_rng(3)
    matrix = (gram(rng, 40, 80, 3) + 0.1 * sparse.eye_array(40)).tocsr()
    rows = (np.arange(8)[:, None] * 5 + np.arange(8)) % 40
    solves = BlockSolves(
        from_scipy(MPI.COMM_SELF, matrix, 40), Blocks.gather(MPI.COMM_SELF, np.arange(8)[:, None], rows)
    )
    selection = solves.selection.convert("dense").getDenseArray()

    def dense(sweep):
        x, y = sweep.getOperators()[0].createVecs()
        columns = []
        for x.array[:] in selection:
            sweep.apply(x, y)
            columns.append(selection @ y.array)
        return np.transpose(columns)

    forwards = dense(solves.forwards)
    assert forwards == pytest.approx(dense(solves.backwards).T, abs=1e-12)
    root = np.linalg.cholesky(matrix.toarray())
    singular_values = np.linalg.svd(np.eye(40) - root.T @ forwards @ root, compute_uv=False)
    assert singular_values[0] < 1
    assert singular_values[-8] < 1e-12  # the last block is solved exactly

"""The published counts and eigenvalues. `seamflow reproduce soras` runs every entry."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from app.reproduce import Entry, Study
from app.reproduce.soras import PARTS
from problems.transport.spectrum import numerical_range
from tests.support import on_ranks, quantities

SORAS = {"solver": "soras", "rtol": 1e-6}


def count(case, **keys):
    return quantities("transport", case, **SORAS | keys)["iterations"]


def on_strips(strips, **keys):
    keys |= {"size": [0.2 * strips, 0.2], "parameters.x0": 0.1, "initial_guess": "random"}
    return count("horizontal", subdomains=strips, **keys)


def headline():
    return [count("rotating", subdomains=5, overlap=4, partition=unity) for unity in ("pu1", "pu2")]


def test_headline_counts_on_one_and_two_ranks():
    assert headline() == on_ranks(2, headline) == [20, 17]


@pytest.mark.parametrize(
    ("case", "c0", "nu", "overlap", "published"),
    [
        ("rotating", 0.001, 0.001, 8, [13, 11]),
        ("contracting", 0.001, 1, 6, [22, 17]),
        ("contracting", 1, 0.001, 2, [16, 16]),
        ("horizontal", 1, 1, 8, [20, 15]),
        ("horizontal", 0.001, 0.001, 6, [12, 13]),
    ],
)
def test_tables_1_to_3(case, c0, nu, overlap, published):
    counts = [count(case, c0=c0, nu=nu, overlap=overlap, partition=unity) for unity in ("pu1", "pu2")]
    np.testing.assert_allclose(counts, published, atol=1)


@pytest.mark.parametrize(("c0", "nu", "published"), [(1, 1, 28), (0.001, 0.001, 25)])
def test_table_4_and_the_coarse_space(c0, nu, published):
    assert abs(on_strips(16, c0=c0, nu=nu) - published) <= 1
    assert on_strips(16, c0=c0, nu=nu, coarse=True) <= 12


@pytest.mark.parametrize("decomposition", ["strips", "graph"])
@pytest.mark.parametrize("nu", [1, 0.001])
def test_64_subdomains_with_a_coarse_space(decomposition, nu):
    assert count("horizontal", c0=0.001, nu=nu, subdomains=64, coarse=True, decomposition=decomposition) <= 15


def test_table_5():
    (table,) = PARTS["table5"](Study())
    entries = [cell for row in table.rows for cell in row if isinstance(cell, Entry)]
    assert len(entries) == 16
    assert max(abs(entry.measured - entry.published) for entry in entries) < 0.01


def test_numerical_range_of_a_shift_is_a_disc():
    size = 30
    contour = numerical_range(aslinearoperator(np.eye(size, k=1) + 2 * np.eye(size)))
    np.testing.assert_allclose(abs(contour - 2), np.cos(np.pi / (size + 1)), rtol=5e-3)
    assert np.ptp(contour.imag) > 1.95

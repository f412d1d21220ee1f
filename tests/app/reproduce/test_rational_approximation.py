"""The paper's figures at the quick size, against what the paper states."""

import pytest
from matplotlib.figure import Figure

from app.reproduce import Study
from app.reproduce.rational_approximation import PARTS


def rows(part):
    table, figure = PARTS[part](Study())
    figure.draw(Figure())
    return [[getattr(cell, "measured", cell) for cell in row] for row in table.rows]


def test_orders_of_convergence():
    for degree, *orders in rows("figure1"):
        assert orders == pytest.approx([degree] * 4, abs=0.1)


def test_aaa_takes_no_more_poles_than_published():
    assert all(2 <= poles <= 22 for _, _, poles, _ in rows("figure2"))


def test_counts_hardly_depend_on_the_mesh():
    assert all(fine <= 1.25 * coarse for *_, coarse, fine in rows("figure3"))


def test_a_loose_approximation_costs_no_iterations():
    assert all(max(counts) <= 1.1 * min(counts) for _, _, *counts in rows("figure4"))


def test_a_tighter_approximation_takes_more_poles():
    for row in rows("figure5"):
        loose, middle, tight = row[3::2]
        assert loose < middle < tight <= 22

"""The first rows of the paper's tables, and its eigenvalues for the Maxwell problem."""

import matplotlib.figure
import pytest

from app.reproduce import Study
from app.reproduce.element_schur import PARTS


def test_stokes_counts_are_near_the_published_ones():
    tables = {table.name: table for table in PARTS["table2"](Study(max_unknowns=3000))}
    for name, margin in (("table2", 0.3), ("table2_exact", 0.25)):
        ((unknowns, *counts),) = tables[name].rows
        assert unknowns.measured == unknowns.published
        assert [c.measured for c in counts] == pytest.approx([c.published for c in counts], rel=margin)


def test_maxwell_eigenvalues_are_the_published_ones():
    table, figure = PARTS["figure4"](Study())
    for _, kind, *values in table.rows:
        lower, least, greatest, upper = map(float, values)
        assert lower <= least <= greatest <= upper
        assert (lower, upper) == pytest.approx((1, 1) if kind == "dual" else (0.95, 1), abs=0.005)
    figure.draw(canvas := matplotlib.figure.Figure())
    assert len(canvas.axes[0].get_yticklabels()) == 2

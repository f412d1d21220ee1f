"""Lines give the exact fields along them, on any mesh, and a misplaced one is refused before the solve."""

import csv

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from app import load_case, run_case
from problems import PROBLEMS, CaseError, Context
from problems.toolkit.case.settings import Line
from problems.toolkit.fem.lines import LinePoints
from tests.app.support import seamflow, seamflow_on_each_rank
from tests.app.test_fields import scrambled
from tests.app.test_main_job import CASE
from tests.support import on_ranks


def read_columns(path):
    with path.open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(
        zip(header, np.array([[float(cell or "nan") for cell in row] for row in rows]).T, strict=True)
    )


def test_a_line_across_the_channel_has_the_exact_profile_on_two_ranks(tmp_path):
    line = "lines.across={start=[7e-4, -2e-3], end=[13e-4, 1e-3], points=301}"
    ((first, _),) = on_ranks(2, seamflow_on_each_rank, [[*CASE, "--set", line, "--out", tmp_path]])
    assert (first.returncode, first.stderr) == (0, "")
    columns = read_columns(tmp_path / "across.csv")
    assert list(columns) == ["distance", "x", "y", "velocity_x", "velocity_y", "pressure"]
    x, y, u = columns["x"], columns["y"], columns["velocity_x"]
    assert np.allclose(columns["distance"], np.hypot(x - 7e-4, y + 2e-3), atol=1e-15)
    G, H, mu, K = 0.5 / 2e-3, 1e-3, 1e-3, 1e-12
    slip = G * H**2 / (2 * mu) / (1 + H / K**0.5)
    inside, fluid = y > -0.501e-3, y > 1e-9
    assert np.array_equal(np.isfinite(u), inside)
    assert u[fluid] == pytest.approx(((H - y) * (G * y / (2 * mu) + slip / H))[fluid], rel=1e-5, abs=1e-12)
    assert u[inside & (y < -1e-9)] == pytest.approx(K * G / mu, rel=1e-5)
    assert u[200] == pytest.approx((slip + K * G / mu) / 2, rel=1e-5)  # on the interface
    assert columns["pressure"][inside] == pytest.approx(0.5 - G * x[inside], rel=1e-6)
    assert (tmp_path / "lines.png").stat().st_size > 10_000


@pytest.mark.parametrize("command", sorted(set(PROBLEMS) - {"darcy_stokes"}))
def test_a_line_passes_through_a_probe_with_its_values(command, tmp_path):
    keys = {"probes": {"p": [0.31, 0.17]}, "lines": {"l": {"start": [0.31, 0.17], "end": [0.9, 0.1]}}}
    summary = run_case(command, load_case(command, n=8, dim=2, **keys), tmp_path, report=False)
    columns = read_columns(tmp_path / "l.csv")
    assert summary["probes"]["p"] and len(columns["x"]) == 200
    for field, value in summary["probes"]["p"].items():
        found = [column[0] for name, column in columns.items() if name.partition("_")[0] == field]
        # Splines are written as quadratic interpolants.
        assert found == pytest.approx(np.ravel(value), rel=0.02 if command == "spline_stokes" else 1e-10)


def test_a_series_has_a_block_for_each_time_and_keeps_the_runs_own_curve(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        'geometry = "box"\nn = 2\nnu = 1\nsource = 2\nprobes.p = [0.5, 0.5]\n'
        "time = {end = 1, steps = 4, frames = 2}\n"
        "lines.Breakthrough = {start = [0, 0], end = [1, 1], points = 3}"
    )
    run = seamflow("transport", "--case", case, "--out", tmp_path, "--no-report")
    assert "line_Breakthrough.csv" in run.stderr
    columns = read_columns(tmp_path / "line_Breakthrough.csv")
    assert columns["t"].tolist() == [0, 0, 0, 0.5, 0.5, 0.5, 1, 1, 1]
    assert columns["concentration"] == pytest.approx(2 * columns["t"], abs=1e-7)
    assert "distance" not in read_columns(tmp_path / "breakthrough.csv")


@settings(max_examples=25)
@given(st.sampled_from([2, 3]), st.integers(-9, 3), st.integers(0, 4), st.integers(0, 2**32))
def test_points_are_found_exactly_where_a_thin_tilted_box_is(dim, power, thinness, seed):
    random = np.random.default_rng(seed)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    box = create(MPI.COMM_SELF, *[3] * dim)
    function = fem.Function(fem.functionspace(box, ("Lagrange", 2)))
    function.interpolate(lambda x: x[0] * x[dim - 1])
    sides = 10.0**power * np.array([1, 1, 10.0**-thinness][-dim:])
    placing = sides[:, None] * np.linalg.qr(random.normal(size=(dim, dim)))[0]
    box.geometry.x[:, :dim] = box.geometry.x[:, :dim] @ placing
    start, end = random.uniform(0.1, 0.9, dim), random.uniform(-1, 2, dim)
    line = Line(start=tuple(start @ placing), end=tuple(end @ placing), points=50)
    values, x = LinePoints(box, "l", line)(function)[:, 0], np.linspace(start, end, 50)
    outside = abs(x - 0.5).max(axis=1) - 0.5
    assert np.isnan(values[outside > 2e-3]).all()
    assert values[outside <= 0] == pytest.approx((x[:, 0] * x[:, -1])[outside <= 0], abs=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_points_are_found_in_curved_cells(cell):
    curved = scrambled(cell, order=2)
    dim = curved.geometry.dim
    function = fem.Function(fem.functionspace(curved, ("Lagrange", 2, (dim,))))
    function.interpolate(lambda x: x[:dim])
    points = LinePoints(curved, "l", Line(start=(0.2,) * dim, end=(1.8, 0.8, 0.7)[:dim]))
    assert np.allclose(points(function), points.points, atol=1e-7)


@pytest.mark.parametrize(
    ("command", "case", "lines", "message"),
    [
        ("stokes", None, {"l": {"start": [2, 2], "end": [3, 3]}}, r"spans \[0, 1\] x \[0, 1\]"),
        ("stokes", None, {"l": {"start": [0, 0, 0], "end": [1, 1, 1]}}, "the mesh is 2D"),
        ("stokes", None, {"l": {"start": [0, 0], "end": [1, 1, 1]}}, "same number of coordinates"),
        ("stokes", None, {"l": {"start": [0, 0], "end": [0, 0]}}, "same point"),
        ("stokes", None, {"../l": {"start": [0, 0], "end": [1, 1]}}, "cannot be that of a file"),
        ("stokes", None, {name: {"start": [0, 0], "end": [1, 1]} for name in "lL"}, "share a file"),
        ("transport", "filter", {"l": {"start": [2, 2], "end": [3, 3]}}, "No point of lines.l"),
        ("spline_stokes", None, {"l": {"start": [2, 2], "end": [3, 3]}}, "no point of the line 'l'"),
    ],
)
def test_a_bad_line_is_refused_before_the_solve(command, case, lines, message):
    stages = []
    with pytest.raises(CaseError, match=message):
        PROBLEMS[command].solve(load_case(command, case, dim=2, lines=lines), Context(on_stage=stages.append))
    assert set(stages) <= {"mesh"}

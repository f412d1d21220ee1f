"""``sweep``, and the frame of ``reproduce``."""

import csv
import json
import sys
from types import SimpleNamespace

import pytest

from app.reproduce import PAPERS, Entry, Figure, Table
from app.sweep.report import Point, overview
from problems import Problem
from solvers import ConvergenceError
from tests.app.support import contents, seamflow, seamflow_on_each_rank
from tests.support import on_ranks, quantities

DUCT = """\
Include "sizes.geo";
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, length, 1};
Physical Surface("fluid") = {1};
Physical Curve("top") = {3};
Mesh.MeshSizeMin = 0.4;
"""


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_sweep_goes_on_past_failures(tmp_path):
    line = "sweep stokes --n 2 3 --set mu=0.5,-1 --max-iterations 500,2 --solver natural --no-fields"
    run = seamflow(*line.split(), "--plot", "probes.centre.velocity[0],iteratons", "--out", tmp_path)
    rows = {(row["n"], row["mu"], row["max_iterations"]): row for row in rows_of(tmp_path / "sweep.csv")}
    assert len(rows) == 8 and run.returncode in (2, 3)
    assert (rows["2", "-1", "500"]["status"], rows["2", "0.5", "2"]["status"]) == ("refused", "not converged")
    alone = quantities("stokes", n=3, mu=0.5, solver="natural")
    row = rows["3", "0.5", "500"]
    assert float(row["probes.centre.velocity[0]"]) == pytest.approx(alone["probes"]["centre"]["velocity"][0])
    assert (
        json.loads((tmp_path / row["folder"] / "summary.json").read_text())["unknowns"] == alone["unknowns"]
    )
    assert "Did you mean 'iterations'" in run.stderr
    assert (tmp_path / "sweep.png").exists()


def test_an_interrupted_sweep_keeps_its_runs_and_resumes(tmp_path, monkeypatch):
    solve, solved = Problem.solve, []

    def interrupted_once(self, settings, context):
        solved.append(settings.n)
        if solved == [2, 3]:
            raise KeyboardInterrupt
        return solve(self, settings, context)

    monkeypatch.setattr(Problem, "solve", interrupted_once)
    line = ["sweep", "stokes", "--n", "2,3,4", "--no-fields", "--resume", "--out", tmp_path]
    assert seamflow(*line).returncode == 130
    assert [row["status"] for row in rows_of(tmp_path / "sweep.csv")] == ["solved", "not run", "not run"]
    assert seamflow(*line).returncode == 0
    assert solved == [2, 3, 3, 4]
    assert seamflow(*line, "--mu", 2).returncode == 0
    assert solved[4:] == [2, 3, 4]


def test_resuming_notices_an_edited_mesh_and_a_lost_file(tmp_path):
    sizes, script = tmp_path / "sizes.geo", tmp_path / "duct.geo"
    script.write_text(DUCT)
    line = ["sweep", "stokes", "--mesh", script, "--set", "probes=", "--resume", "--out", tmp_path / "out"]

    def is_kept(*flags):
        run = seamflow(*line, *flags)
        assert run.returncode == 0, run.stderr
        return "kept from an earlier sweep" in run.stdout

    sizes.write_text("length = 1;\n")
    assert [is_kept("--no-fields"), is_kept("--no-fields")] == [False, True]
    sizes.write_text("length = 2;\n")
    assert [is_kept("--no-fields"), is_kept(), is_kept()] == [False, False, True]
    next(tmp_path.glob("out/*/solution.h5")).unlink()
    assert not is_kept()


def test_two_ranks_sweep_resume_and_reproduce(tmp_path):
    sweep = (
        f"sweep stokes --n 2,3 --max-iterations 500,2 --solver natural --no-fields --resume --out {tmp_path}"
    )
    lines = [sweep.split(), sweep.split(), f"reproduce hyper_power --only figure4 --out {tmp_path}".split()]
    runs = on_ranks(2, seamflow_on_each_rank, lines)
    assert [[run.returncode for run in ranks] for ranks in runs] == [[3, 3], [3, 3], [0, 0]]
    assert [(second.stdout, second.stderr) for _, second in runs] == [("", "")] * 3
    assert [first.stdout.count("kept from") for first, _ in runs] == [0, 2, 0]
    assert [row["status"] for row in rows_of(tmp_path / "sweep.csv")] == ["solved", "not converged"] * 2
    assert len(rows_of(tmp_path / "hyper_power/figure4.csv")) == 5


def test_the_table_shows_what_changes(tmp_path):
    line = "sweep stokes --n 2 --mu 1,2 --set probes.centre=[0.2,0.8] --no-fields"
    header = next(
        row for row in seamflow(*line.split(), "--out", tmp_path).stdout.splitlines() if "status" in row
    )
    assert "probes.centre.pressure" in header and "velocity" not in header and "flux" not in header


def test_the_table_leaves_out_noise_in_nested_quantities():
    def point(n):
        flow = {"flux": {"outlet": 1 + 0.1 * n, "walls": (-1) ** n * 1e-20}, "mass_balance": 1e-5**n}
        solver = {"name": "direct", "iterations": 1, "residual": 0.0}
        seconds = dict.fromkeys(("assemble", "setup", "solve"), 1.0)
        summary = {"unknowns": n, "solver": solver, "seconds": seconds, "peak_memory_mb": 1, "flow": flow}
        return Point({"n": n}, f"n={n}", f"n={n}", summary)

    assert overview([point(1), point(2)])[0][5] == "flow.flux.outlet"


def table1(study):
    count = study.iterations(
        "stokes", n=2, solver="natural", max_iterations=study.pick(quick=2, medium=3, full=4)
    )
    rows = [["a", Entry(count, 7), Entry(1 / 3)], ["b", Entry(None, 8), Entry(2.0)]]
    yield Table(name="table1", title="Counts", columns=["row", "count", "ratio"], rows=rows)
    yield Figure(name="figure1", title="A line", draw=lambda figure: figure.add_subplot().plot([1, 2]))


def diverging(study):
    raise ConvergenceError("No luck.")


@pytest.fixture
def papers(monkeypatch):
    for name in PAPERS:
        parts = {"table0": diverging, "table1": table1} if name == "soras" else {}
        monkeypatch.setitem(sys.modules, f"app.reproduce.{name}", SimpleNamespace(PARTS=parts))


def test_reproduce_sets_measured_beside_published(tmp_path, papers):
    run = seamflow("reproduce", "all", "--size", "medium", "--max-unknowns", 9, "--out", tmp_path)
    assert run.returncode == 3 and "soras table0: No luck." in run.stderr
    assert "--max-unknowns has no effect" in run.stderr
    assert ">3 (7)" in run.stdout and "- (8)" in run.stdout and "0.333\n" in run.stdout
    assert rows_of(tmp_path / "soras/table1.csv") == [
        {"row": "a", "count": ">3", "count (published)": "7", "ratio": str(1 / 3)},
        {"row": "b", "count": "", "count (published)": "8", "ratio": "2.0"},
    ]
    assert sorted(contents(tmp_path / "soras")) == ["figure1.png", "table1.csv", "table1.json"]


def test_reproduce_chooses_parts(papers):
    assert seamflow("reproduce", "soras", "--only", "table1", "--list").stdout == "soras table1\n"
    assert "table0, table1" in seamflow("reproduce", "soras", "--only", "table9").stderr

"""The command line: flags, messages, exit codes and the tools."""

import json
import os
import pty
import subprocess
import sys

import pytest

from app import load_case
from app.cli import main
from benchmarks.processes import run_python
from problems import PROBLEMS, CaseError, Problem
from tests.app.support import contents, seamflow
from tests.support import HANG_SECONDS, ROOT


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_help_and_refusals_load_no_finite_element_library():
    lines = [["--help"], ["cases"], ["stokes", "--n", "100000"], *([name, "--help"] for name in PROBLEMS)]
    # NumPy must not load with the entry point, or the number of its threads would be set too late.
    start = "import sys; from app.cli import execute; assert 'numpy' not in sys.modules"
    code = f"{start}; print([execute(arguments) for arguments in {lines}], *sys.modules)"
    output = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout
    codes, _, modules = output.splitlines()[-1].partition("] ")
    assert codes.startswith("[0, 0, 2" + ", 0" * len(PROBLEMS))
    assert not {"dolfinx", "petsc4py", "gmsh", "matplotlib", "scipy"} & set(modules.split())


def test_a_broken_problem_leaves_the_other_commands(monkeypatch):
    monkeypatch.setitem(PROBLEMS, "missing", Problem("missing", "Not there.", "none"))
    for arguments in (["--help"], ["cases"], ["stokes", "--help"], ["sweep", "--help"]):
        assert seamflow(*arguments).returncode == 0
    assert seamflow("missing").returncode == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("stoks", "Did you mean 'stokes'"),
        ("stokes --re 1", "--Re"),
        ("stokes --n", "requires an argument"),
        ("stokes --n many", "'n' must be a whole number"),
        ("stokes --mu 0,5", "decimal comma"),
        ("stokes --solver dule", "'dual'"),
        ("stokes --set mu", "--set takes"),
        ("stokes --set probes.a=[1,", "cannot read"),
        ("stokes --case missing.toml", "Cannot read the case file"),
        ("stokes --set force=[y,0]", "shell removes quotes"),
        ("stokes my_case.toml", "--case"),
        ("stokes --n 2 4", "'sweep'"),
        ("stokes --out=", "is empty"),
        ("stokes --n 2 --set probes.centre=[2,2]", "--set probes.centre="),
        ("stokes --case .", "Is a directory"),
        ("stokes --n 2 --petsc ksp_view", "start with a dash"),
        ("cases stokes cavty", "Did you mean 'cavity'"),
        ("inspect missing.msh", "missing.msh"),
        ("reproduce sora", "Did you mean 'soras'"),
        ("sweep stokes", "nothing to sweep"),
        ("sweep stokes --mu 0,001", "decimal comma"),
        ("sweep stokes --n 2,4 --set muu=1", "Did you mean 'mu'"),
    ],
)
def test_bad_input(tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    run = seamflow(*line.split())
    assert (run.returncode, run.stderr.count("\n")) == (2, 1), run.stderr
    assert message in run.stderr
    assert contents(tmp_path) == {}


def test_a_script_is_no_case_and_a_tilde_is_home(tmp_path, monkeypatch):
    assert "with --mesh" in seamflow("stokes", "--case", ROOT / "examples/flow_cell.geo").stderr
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert seamflow("stokes", "--n", 2, "--no-fields", "--out=~/runs").returncode == 0
    assert summary_of(tmp_path / "home/runs")["unknowns"] == 59 and not (tmp_path / "~").exists()


def test_a_printed_case_is_the_built_in_one(tmp_path):
    assert "cavity" in seamflow("cases").stdout
    (tmp_path / "mine.toml").write_text(seamflow("cases", "stokes", "cavity").stdout)
    assert load_case("stokes", tmp_path / "mine.toml") == load_case("stokes", "cavity")


def test_inspect():
    path = ROOT / "meshes/geometries/inclusion.geo"
    assert "fluid and porous" in seamflow("inspect", path).stdout
    regions = json.loads(seamflow("inspect", path, "--json").stdout)["regions"]
    assert sum(region["measure"] for region in regions) == pytest.approx(1)


def test_a_summary_repeats_its_run_and_stale_files_go(tmp_path):
    run = seamflow("stokes", "--n", 3, "--mu", "0.5", "--set", "probes.[b]=[0.2,0.7]", "--out", tmp_path)
    first = summary_of(tmp_path)
    assert "no-slip wall" in run.stdout and "probes.[b].velocity" in run.stdout
    assert sorted(contents(tmp_path)) == first["files"] and "solution.png" in first["files"]
    assert (first["settings"]["mu"], first["solver"]["converged"]) == (0.5, True)

    run = seamflow("stokes", "--case", tmp_path / "summary.json", "--no-fields", "--quiet", "--out", tmp_path)
    assert (run.stdout, run.stderr) == ("", "")
    assert list(contents(tmp_path)) == ["summary.json"]
    assert summary_of(tmp_path)["probes"] == first["probes"]
    with pytest.raises(CaseError, match="summary of a stokes run"):
        load_case("maxwell", tmp_path / "summary.json")


def test_petsc_options(tmp_path, capfd):
    def run(options):
        return seamflow(
            "stokes", "--n", 2, "--solver", "natural", "--petsc", options, "--no-fields", "--out", tmp_path
        )

    told = run("-ksp_converged_reason -ksp_monitr")
    assert "CONVERGED_RTOL" in told.stdout + capfd.readouterr().out
    assert "did not use -ksp_monitr." in told.stderr
    assert "-ksp_monitr" in summary_of(tmp_path)["warnings"][0]
    refused = run("-ksp_type nonsense")
    assert refused.returncode == 2 and "nonsense" in refused.stderr
    assert run("").stderr == ""


def test_progress_on_a_terminal_from_a_folder_with_its_own_meshes(tmp_path):
    (tmp_path / "meshes.py").write_text("raise SystemExit(9)")
    screen, device = pty.openpty()
    command = [sys.executable, "-m", "app", "stokes", "--n", "2", "--no-fields"]
    environment = {**os.environ, "TERM": "xterm", "PYTHONPATH": str(ROOT)}
    subprocess.run(command, stdout=device, cwd=tmp_path, env=environment, check=True)
    shown = os.read(screen, 2**16).decode()
    os.close(screen), os.close(device)
    assert "assembling\r" in shown
    assert summary_of(tmp_path / "results/stokes")["unknowns"] == 59


def test_a_closed_pipe_does_not_end_the_run(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "app", "stokes", "--n", "2", "--no-fields", "--out", tmp_path]
    run = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, cwd=ROOT, check=False)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")


def fail_on_one_rank():
    def solve(self, settings, context):
        if context.comm.rank == 1:
            raise ZeroDivisionError(f"with {os.environ['OPENBLAS_NUM_THREADS']} threads")
        context.comm.Barrier()

    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.pop(variable, None)
    Problem.solve = solve
    main()


def test_an_error_on_one_rank_ends_all(tmp_path):
    code = "from tests.app.test_commands import fail_on_one_rank; fail_on_one_rank()"
    run = run_python(["-c", code, "stokes"], ranks=2, cwd=tmp_path, timeout=HANG_SECONDS)
    assert run.returncode != 0
    assert "Error on rank 1" in run.stderr
    assert f"ZeroDivisionError: with {max(1, len(os.sched_getaffinity(0)) // 2)} threads" in run.stderr

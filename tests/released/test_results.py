"""What a release wrote still opens, repeats and resumes, and the examples of its manual still run."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from app.versions import versions
from tests.app.support import contents, seamflow
from tests.manual import PAGES, add_problem, blocks, check_flags, run_examples

RELEASE = Path(__file__).with_name("0.1.0")
# These describe the run, not the solution: their keys must stay, and their values may change.
INCIDENTAL = {
    "solver",
    "seconds",
    "peak_memory_mb",
    "finished",
    "versions",
    "history",
    "newton",
    "iterations",
}
IN_WORDS = {"boundaries", "warnings"}
# Any `penalty` brings the release's weight of the jumps in `darcy_stokes`, and this one adds nothing to it.
PENALTY = 1e-9

each_page = pytest.mark.parametrize("page", sorted(RELEASE.glob("manual/*")), ids=lambda page: page.stem)


def assert_repeats(stored, found, path="summary", *, values=True):
    if isinstance(stored, dict):
        assert stored.keys() <= found.keys(), path
        for key in stored:
            compared = values and key not in INCIDENTAL | IN_WORDS
            assert_repeats(stored[key], found[key], f"{path}.{key}", values=compared)
    elif values and isinstance(stored, list):
        for index, pair in enumerate(zip(stored, found, strict=True)):
            assert_repeats(*pair, f"{path}[{index}]")
    elif values:
        assert found == (pytest.approx(stored, rel=1e-6, abs=1e-7) if type(stored) is float else stored), path


def with_released_penalty(summary):
    if summary["problem"] == "darcy_stokes":
        summary["case"]["penalty"] = summary["settings"]["penalty"] = PENALTY
    return summary


def repeat(stored, folder, *flags):
    (folder / "stored.json").write_text(json.dumps(stored))
    out = folder / "out"
    run = seamflow(stored["problem"], "--case", folder / "stored.json", *flags, "--no-fields", "--out", out)
    assert (run.returncode, run.stderr) == (0, "")
    return json.loads((out / "summary.json").read_text())


@pytest.mark.parametrize("path", sorted(RELEASE.glob("summaries/*")), ids=lambda path: path.stem)
def test_a_summary_repeats(path, tmp_path):
    stored = with_released_penalty(json.loads(path.read_text()))
    assert_repeats(stored, repeat(stored, tmp_path))


def test_the_default_penalty_keeps_the_keys_and_is_no_less_accurate(tmp_path):
    stored = json.loads((RELEASE / "summaries/darcy_stokes.json").read_text())
    found, fine = repeat(stored, tmp_path), repeat(stored, tmp_path, "--n", "32", "--degree", "3")
    assert_repeats(stored, found, values=False)
    assert_repeats(stored["settings"], found["settings"])
    before, now, converged = (
        np.array([summary["flux"]["outlet"], summary["probes"]["centre"]["velocity"][0]])
        for summary in (stored, found, fine)
    )
    assert (abs(now - converged) <= abs(before - converged)).all()


def test_a_sweep_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "study", tmp_path / "study"))
    for path in Path("sweep").glob("*/summary.json"):  # as if written in this folder, with these libraries
        summary = json.loads(path.read_text().replace("FOLDER", str(Path.cwd())))
        summary["versions"] = {name: versions()[name] for name in summary["versions"]}
        path.write_text(json.dumps(with_released_penalty(summary)))
    Path("plug.toml").write_text(f"penalty = {PENALTY}\n{Path('plug.toml').read_text()}")
    stored = list(csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines()))
    kept = contents(Path("sweep/K=1e-12"))
    shutil.rmtree("sweep/K=1e-9")

    run = seamflow(*Path("command.txt").read_text().split(), "--resume")
    assert (run.returncode, run.stderr, run.stdout.count("kept from an earlier sweep")) == (0, "", 1)
    assert contents(Path("sweep/K=1e-12")) == kept
    first, second = csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines())
    assert stored[0].items() <= first.items()
    assert float(second["flux.outlet"]) == pytest.approx(float(stored[1]["flux.outlet"]), rel=1e-6)


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    """Those that today's manual still has, with the same input files, have their test there."""
    current, known = {code for today in PAGES for _, _, code in blocks(today)}, set()
    for _, language, code in blocks(page):
        if code in current:
            known.add(code)
        elif language not in ("sh", "python", "console"):
            break
    monkeypatch.chdir(tmp_path)
    run_examples(page, tmp_path, skip=known)
    check_flags(page)


def test_a_problem_is_added_as_the_manual_said(tmp_path):
    add_problem(RELEASE / "manual/architecture.txt", tmp_path)

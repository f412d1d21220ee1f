"""A flow in time that is stopped and continued, against one that runs through."""

import signal

from mpi4py import MPI

import numpy as np
import pytest

from app import load_case, run_case
from problems import Context
from tests.app.support import arrays, contents, read_grid, seamflow
from tests.support import on_ranks

CASE = {"n": 1, "size": [0.02, 2e-3, 1e-3, 1.4e-3, 8e-3], "probes.eddy": None, "solver": "direct"}
CASE |= {"time.steps": 8, "time.frames": 4, "rtol": 1e-10}


def run(out, stop_after=None, resume=False, **keys):
    """The steps that it has announced, and the message of an interruption. The last rank gets the signal."""
    steps, comm = [], MPI.COMM_WORLD

    def on_step(step, *_):
        steps.append(step)
        if step == stop_after and comm.rank == comm.size - 1:
            signal.raise_signal(signal.SIGTERM)

    settings = load_case("darcy_stokes", "artery", **CASE | keys)
    try:
        run_case("darcy_stokes", settings, out, report=False, resume=resume, context=Context(on_step=on_step))
    except KeyboardInterrupt as interruption:
        return steps, str(interruption)
    return steps, ""


def history(out):
    return np.genfromtxt(out / "history.csv", delimiter=",", names=True, deletechars='"')


def test_a_run_in_three_parts_on_changing_ranks(tmp_path):
    assert run(tmp_path) == (list(range(9)), "")
    whole, files = history(tmp_path), contents(tmp_path)
    frames = {t: arrays(read_grid(tmp_path / "solution.xdmf", t).GetPointData()) for t in (0, 0.2, 0.4, 0.8)}

    steps, message = run(tmp_path, stop_after=2)
    assert steps == [0, 1, 2] and "with --resume" in message
    assert contents(tmp_path).items() > files.items()
    assert on_ranks(2, run, tmp_path, stop_after=5, resume=True)[0] == [2, 3, 4, 5]
    steps, message = run(tmp_path, stop_after=8, resume=True, rtol=1e-11)
    assert steps == [5, 6, 7, 8] and "the run has finished" in message

    assert contents(tmp_path).keys() == files.keys()
    for name in ("time", "flux.outer", "forces.wall.x", "wall_shear.wall.max", "probes.throat.velocity.x"):
        assert history(tmp_path)[name] == pytest.approx(whole[name], rel=1e-6, abs=0)
    for time, fields in frames.items():
        found = arrays(read_grid(tmp_path / "solution.xdmf", time).GetPointData())
        assert found["velocity"] == pytest.approx(fields["velocity"], abs=1e-7)
        assert found["pressure"] == pytest.approx(fields["pressure"], abs=1e-2)


def test_a_sweep_continues_the_run_that_was_cut_short(tmp_path, monkeypatch):
    steps = []

    def describe(_, step, *rest):
        steps.append(step)
        if len(steps) == 4:
            signal.raise_signal(signal.SIGTERM)
        return "stepping"

    monkeypatch.setattr("app.pace.Pace.describe", describe)
    keys = [f"--set={key}={value or ''}" for key, value in CASE.items()]
    line = ["sweep", "darcy_stokes", "--case", "artery", *keys, "--no-fields", "--out", tmp_path]
    assert seamflow(*line).returncode == 130
    assert seamflow(*line, "--resume").returncode == 0
    assert steps == [0, 1, 2, 3, 3, 4, 5, 6, 7]

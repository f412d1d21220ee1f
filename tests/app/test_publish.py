"""Earlier results survive kills, full disks and other runs."""

import json
import os
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import pytest

from app.cli import execute
from app.output.publish import OutputError, check_destination, listing, publishing
from tests.app.support import contents, seamflow
from tests.support import ROOT, on_ranks

COMM = MPI.COMM_SELF

# Publishes a, c and the index, and sends itself a signal at the n-th change that it makes to the file system.
DOOMED = """
import os, sys, mpi4py
mpi4py.rc.initialize = False
from pathlib import Path
from types import SimpleNamespace
from app.output.publish import publishing
folder, count, number = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
def hook(event, _):
    global count
    count -= event in ("os.rename", "os.remove", "os.rmdir")
    if count == 0:
        count = -1
        os.kill(os.getpid(), number)
sys.addaudithook(hook)
alone = SimpleNamespace(rank=0, size=1, allreduce=lambda x, op: x, bcast=lambda x, root=0: x)
with publishing(folder, "index.json", alone) as draft:
    (draft / "a").write_text("new"), (draft / "c").write_text("new")
    (draft / "index.json").write_text('{"format": 1, "files": ["a", "c", "index.json"]}')
"""


def publish(folder, text, *names):
    with publishing(folder, "index.json", COMM) as draft:
        for name in names:
            (draft / name).write_text(text)
        (draft / "index.json").write_text(json.dumps({"format": 1, "files": listing(draft, "index.json")}))


def files(folder):
    return {name: data for name, data in contents(folder).items() if name != "index.json"}


def test_a_run_replaces_only_its_own_files(tmp_path, caplog):
    publish(tmp_path, "old", "a", "b")
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "c.png").write_text("mine")
    publish(tmp_path, "new", "a", "c.png")
    assert files(tmp_path) == {"a": b"new", "c.png": b"new", "notes.txt": b"mine", "c.kept-1.png": b"mine"}
    assert "kept as c.kept-1.png" in caplog.text


def test_an_edited_index_cannot_reach_outside_its_folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "thesis").write_text("mine")
    (tmp_path / "out/index.json").write_text(
        json.dumps({"format": 1, "files": ["../thesis", str(tmp_path / "thesis"), 3]})
    )
    publish(tmp_path / "out", "new", "a")
    assert (tmp_path / "thesis").exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_kill_at_any_step_leaves_one_whole_result(tmp_path, number):
    old, new = {"a": b"old", "b": b"old"}, {"a": b"new", "c": b"new"}
    outcomes = []
    for step in range(1, 7):
        folder = tmp_path / str(step)
        publish(folder, "old", "a", "b")
        subprocess.run(
            [sys.executable, "-c", DOOMED, folder, str(step), str(int(number))], cwd=ROOT, check=False
        )
        if number == signal.SIGKILL:
            check_destination(folder, COMM)
        outcomes.append(files(folder))
        assert json.loads((folder / "index.json").read_text())["files"] == [
            *sorted(files(folder)),
            "index.json",
        ]
    # The first step is the commit itself. After it, or if the signal can be ignored, the new run wins.
    assert outcomes == [old if number == signal.SIGKILL else new] + [new] * 5


def test_an_interruption_while_writing_leaves_no_trace(tmp_path):
    publish(tmp_path, "old", "a")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt), publishing(tmp_path, "index.json", COMM) as draft:
        (draft / "a").write_text("half")
        os.kill(os.getpid(), signal.SIGTERM)
    assert contents(tmp_path) == before


def test_runs_at_once_do_not_mix(tmp_path):
    def work(name):
        for _ in range(15):
            publish(tmp_path, name, "a", "b", name)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, "xyz"))
    winner = (tmp_path / "a").read_bytes()
    assert files(tmp_path) == dict.fromkeys(["a", "b", winner.decode()], winner)


def test_a_folder_that_cannot_be_written_is_refused_before_the_solve(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OutputError, match=r"Not a directory.*--out"):
        check_destination(tmp_path / "file/out", COMM)


def run_with_small_disks(folder, limits):
    """The exit codes of runs in which the last rank can write only so many bytes to a file."""
    comm, codes = MPI.COMM_WORLD, []
    unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in limits:
        if comm.rank == comm.size - 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, unlimited[1]))
        codes.append(execute(["stokes", "--n", "12", "--quiet", "--out", str(folder)]))
        resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
    return codes


@pytest.mark.parametrize(("ranks", "limits"), [(1, [5_000, 80_000, 130_000]), (2, [20_000])])
def test_a_full_disk_leaves_the_earlier_result(tmp_path, ranks, limits):
    assert seamflow("stokes", "--n", 2, "--out", tmp_path).returncode == 0
    before = contents(tmp_path)
    assert on_ranks(ranks, run_with_small_disks, tmp_path, limits) == [2] * len(limits)
    assert contents(tmp_path) == before

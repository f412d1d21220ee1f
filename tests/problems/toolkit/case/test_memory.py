"""The memory warning and the peak figure."""

import re
import resource
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from problems.toolkit.case.memory import (
    _control_group_room,
    available_bytes,
    peak_megabytes,
    warn_if_too_large,
)
from tests.support import on_ranks


def test_only_what_cannot_fit_is_warned_of(caplog):
    assert not warn_if_too_large(1e6, MPI.COMM_WORLD)
    assert warn_if_too_large(1e15, MPI.COMM_WORLD, remedy="Try less.")
    (message,) = caplog.messages
    assert "1000000.0 GB" in message
    assert message.endswith("Try less.")


def test_limits_of_both_control_group_versions_are_read(tmp_path):
    files = {
        "membership": "3:cpu:/other\n2:memory:/job\n0::/job/step\n",
        "memory/job/memory.limit_in_bytes": "500\n",
        "memory/job/memory.stat": "rss 1\ntotal_rss 100\n",
        "job/step/memory.max": "max\n",
        "job/step/memory.high": "250\n",
        "job/memory.max": "1000\n",
        "job/memory.stat": "anon_thp 7\nanon 300\nfile 600\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_control_group_room(tmp_path / "membership", tmp_path)) == [400, 250, 700]


def room_under_limits():
    rooms = []
    for kind, name, room in ((resource.RLIMIT_AS, "VmSize", 300e6), (resource.RLIMIT_DATA, "VmData", 200e6)):
        used = 1024 * int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1])
        resource.setrlimit(kind, (used + int(room), resource.getrlimit(kind)[1]))
        rooms.append(available_bytes(MPI.COMM_WORLD))
    return rooms


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
def test_each_rank_has_the_room_that_ulimit_leaves_it():
    assert on_ranks(2, room_under_limits) == pytest.approx([600e6, 400e6], rel=0.05)


def growth_of_the_peak():
    before = peak_megabytes(MPI.COMM_WORLD)
    np.ones(100 * 2**20, dtype=np.uint8)
    return peak_megabytes(MPI.COMM_WORLD) - before


def test_the_peak_sums_the_ranks_and_outlasts_the_array():
    assert 180 < on_ranks(2, growth_of_the_peak) < 220

"""The memory warning and the peak figure."""

from mpi4py import MPI

import numpy as np

from problems.toolkit.case.memory import _control_group_room, peak_megabytes, warn_if_too_large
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
        "job/memory.max": "1000\n",
        "job/memory.stat": "anon_thp 7\nanon 300\nfile 600\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(_control_group_room(tmp_path / "membership", tmp_path)) == [400, 700]


def growth_of_the_peak():
    before = peak_megabytes(MPI.COMM_WORLD)
    np.ones(100 * 2**20, dtype=np.uint8)
    return peak_megabytes(MPI.COMM_WORLD) - before


def test_the_peak_sums_the_ranks_and_outlasts_the_array():
    assert 180 < on_ranks(2, growth_of_the_peak) < 220

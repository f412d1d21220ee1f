"""The bytes and messages that each rank hands to MPI, whichever library sends them. Linux only."""

import ctypes
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.processes import call


@dataclass(frozen=True)
class Traffic:
    """Each figure is that of the rank which has the most.

    ``bytes`` and ``messages`` are those between two ranks, sent and received, and ``partners`` the ranks at
    their other ends. A collective call counts with the longer of the rank's two buffers.
    """

    bytes: int
    messages: int
    partners: int
    collectives: int
    collective_bytes: int
    largest_collective: int


def call_counted[T](function: Callable[[], T], *, ranks: int, timeout: float | None = None) -> T:
    """``processes.call``, for a function that uses a ``Meter``."""
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "traffic.so"), Path(__file__).with_suffix(".c")
        compiler = shutil.which("mpicc", path=Path(sys.executable).parent) or "mpicc"
        subprocess.run([compiler, "-O1", "-shared", "-fPIC", source, "-o", library], check=True)
        env = {"LD_PRELOAD": str(library), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
        return call(function, ranks=ranks, env=env, timeout=timeout)


class Meter:
    """Books a rank's traffic to the account that was last opened."""

    def __init__(self) -> None:
        from mpi4py import MPI

        self._comm, process = MPI.COMM_WORLD, ctypes.CDLL(None)
        lengths = {"bytes_to": self._comm.size, "messages_to": self._comm.size, "collectives": 3}
        self._counters = [np.asarray((ctypes.c_int64 * n).in_dll(process, key)) for key, n in lengths.items()]
        self._accounts: dict[str | None, np.ndarray] = defaultdict(
            lambda: np.zeros(sum(lengths.values()), int)
        )
        self.account: str | None = None

    def open(self, account: str | None) -> None:
        """What goes to None is left out."""
        counts, total = np.concatenate(self._counters), self._accounts[self.account]
        total[:-1] += counts[:-1]
        total[-1] = max(total[-1], counts[-1])
        for counter in self._counters:
            counter[:] = 0
        self.account = account

    def read(self) -> dict[str, Traffic]:
        """The traffic of each account. Collective."""
        self.open(None)
        accounts = {name: total for name, total in self._accounts.items() if name}
        return {name: _busiest(np.array(self._comm.allgather(total))) for name, total in accounts.items()}


def _busiest(rows: np.ndarray) -> Traffic:
    sizes, messages = (part + part.T for part in np.split(rows[:, :-3], 2, axis=1))
    pairwise = [int(part.sum(axis=1).max()) for part in (sizes, messages, messages > 0)]
    return Traffic(*pairwise, *rows[:, -3:].max(axis=0).tolist())

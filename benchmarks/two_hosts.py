"""One run of the application on two hosts, made of network namespaces, against the same run on one rank.

Run ``python -m benchmarks.two_hosts`` as root, on Linux with MPICH. Each host has its own name, network and
shared memory, and only a veth pair joins them. They share the disk, as the nodes of a cluster do. The
namespaces have no names and belong to children of this process, so they end with it, even if it is killed.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.cluster import write_case
from benchmarks.harness import Figure, report
from benchmarks.processes import ROOT, call, run_python

_LINK = "seam0"
_SPACES = ("--net", "--uts", "--ipc", "--mount")
# Ranks on one host still share memory. docs/clusters.md says why MPICH must not take UCX.
_VARIABLES = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": _LINK}


@dataclass(frozen=True)
class _Host:
    """``pid`` is that of the process which keeps its namespaces alive."""

    pid: int
    address: str

    @property
    def enter(self) -> list[str]:
        return ["nsenter", f"--target={self.pid}", *_SPACES]

    def run(self, command: str) -> None:
        subprocess.run([*self.enter, *command.split()], check=True)

    def bytes_received(self) -> int:
        table = Path(f"/proc/{self.pid}/net/dev").read_text()
        return int(table.partition(f"{_LINK}:")[2].split()[0])


@contextmanager
def _host(name: str, address: str) -> Iterator[_Host]:
    # MPI looks for network devices in /sys. No other process sees these mounts.
    mounts = "mount -t sysfs sysfs /sys && mount -t tmpfs tmpfs /dev/shm"
    keeper = ["unshare", *_SPACES, "sh", "-c", f"hostname {name} && {mounts} && echo ready && exec cat"]
    with subprocess.Popen(keeper, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        if not process.stdout.readline():
            raise SystemExit("This machine or this user may not create namespaces.")
        yield _Host(process.pid, address)


def _join(first: _Host, second: _Host) -> None:
    first.run(f"ip link add name {_LINK} type veth peer name {_LINK} netns {second.pid}")
    for host in (first, second):
        host.run(f"ip address add {host.address}/24 dev {_LINK}")
        host.run(f"ip link set dev {_LINK} up")
        host.run("ip link set dev lo up")
    time.sleep(2)  # the kernel reports the link as running up to a second later


def _launch(first: _Host, second: _Host, ranks: int, arguments: list[object], folder: Path) -> None:
    """``mpiexec`` on the first host, with a script in the place of ``rsh`` that enters the second."""
    shell = folder / "rsh"
    shell.write_text(f'#!/bin/sh\nshift\nexec {" ".join(second.enter)} sh -c "$*"\n')
    shell.chmod(0o700)
    command = [
        *first.enter, shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec",
        "-launcher", "rsh", "-launcher-exec", shell, "-localhost", first.address,
        "-hosts", f"{first.address},{second.address}", "-ppn", ranks, "-n", 2 * ranks,
        sys.executable, *arguments,
    ]  # fmt: skip
    variables = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    subprocess.run(
        list(map(str, command)), env=os.environ | variables | _VARIABLES, stdin=subprocess.DEVNULL, check=True
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ranks", type=int, nargs="?", default=2, help="on each host")
    ranks = parser.parse_args().ranks
    with (
        tempfile.TemporaryDirectory() as name,
        _host("first", "192.0.2.1") as first,
        _host("second", "192.0.2.2") as second,
    ):
        folder = Path(name)
        _join(first, second)
        case = call(partial(write_case, folder, 8, 4, 1))
        arguments: list[object] = ["-m", "app", "darcy_stokes", "--case", case, "--out"]
        if (alone := run_python([*arguments, folder / "one"])).returncode:
            raise SystemExit(alone.stderr)
        _launch(first, second, ranks, [*arguments, folder / "two"], folder)
        crossed = first.bytes_received() + second.bytes_received()
        one, two = (json.loads((folder / run / "summary.json").read_text()) for run in ("one", "two"))
    rates = [summary["flux"]["2"] for summary in (one, two)]
    figures = [
        Figure("MB over the link", crossed / 1e6),
        Figure("iterations on one rank", one["solver"]["iterations"]),
        Figure("iterations on two hosts", two["solver"]["iterations"]),
        Figure("relative difference of the flow rates", abs(rates[1] / rates[0] - 1), 1e-7),
        Figure("mesh digests that differ", one["meshes"] != two["meshes"], 0),
    ]
    return report(f"{two['unknowns']:,} unknowns on two hosts with {ranks} ranks each", [], figures)


if __name__ == "__main__":
    raise SystemExit(main())

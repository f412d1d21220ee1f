"""How much memory a run has, and how much it has used."""

import itertools
import logging
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

_logger = logging.getLogger(__name__)


def warn_if_too_large(
    size: float, comm: MPI.Comm, *, remedy: str = "Use a coarser mesh, a lower degree or more machines."
) -> bool:
    """Warn, and return True, if ``size`` more bytes over all ranks will not fit. Collective."""
    available = available_bytes(comm)
    if size > available:
        _logger.warning(
            "This solve needs about %.1f GB of memory, and %.1f GB are free. %s",
            size / 1e9, available / 1e9, remedy,
        )  # fmt: skip
    return size > available


def available_bytes(comm: MPI.Comm) -> int:
    """The machines' free memory, within the limits of a container, a batch job or ``ulimit``. Collective."""
    shared = min([_free(), *_control_group_room()])
    ranks = comm.allgather((MPI.Get_processor_name(), shared, min([shared, *_process_room()])))
    machines = {machine: room for machine, room, _ in ranks}
    # The ranks hold equal shares, so the one with the least room of its own decides.
    return max(0, min(sum(machines.values()), comm.size * min(own for *_, own in ranks)))


def peak_megabytes(comm: MPI.Comm) -> float:
    """The sum of the ranks' peak resident memory, in units of 2^20 bytes. Collective."""
    # Linux carries getrusage's peak over from the parent process, so it is only the second choice.
    peak = _field(Path("/proc/self/status"), "VmHWM:")
    if peak is None:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (1024 if sys.platform == "darwin" else 1)
    return comm.allreduce(peak / 1024)


def _field(path: Path, name: str) -> int | None:
    with suppress(OSError):
        if match := re.search(rf"^{name}\s+(\d+)", path.read_text(), re.MULTILINE):
            return int(match[1])
    return None


def _free() -> int:
    kilobytes = _field(Path("/proc/meminfo"), "MemAvailable:")
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if kilobytes is None else 1024 * kilobytes


def _process_room() -> Iterator[int]:
    """The room under ``ulimit -v`` and ``ulimit -d``, which each rank has to itself."""
    for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - 1024 * (_field(Path("/proc/self/status"), used) or 0)


def _control_group_room(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """The room under each limit on this process's control groups. File caches count as room."""
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Above memory.high a process is not killed, but slowed almost to a halt.
            limits = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
            for group, limit in itertools.product((Path(path), *Path(path).parents), limits):
                folder = root / controllers / group.relative_to("/")
                used = _field(folder / "memory.stat", "total_rss" if controllers else "anon") or 0
                with suppress(OSError, ValueError):  # no such group here, or the limit is "max"
                    yield int((folder / limit).read_text()) - used

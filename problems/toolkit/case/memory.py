"""How much memory a run has, and how much it has used."""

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
    """The free memory of the ranks' machines, within the limits of a container or a batch job. Collective."""
    machines = dict(comm.allgather((MPI.Get_processor_name(), min([_free(), *_control_group_room()]))))
    return sum(machines.values())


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


def _control_group_room(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """The room under each limit on this process's control groups. File caches count as room."""
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            limit, used = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
            for group in (Path(path), *Path(path).parents):
                folder = root / controllers / group.relative_to("/")
                with suppress(OSError, ValueError):  # no such group here, or the limit is "max"
                    yield int((folder / limit).read_text()) - (_field(folder / "memory.stat", used) or 0)

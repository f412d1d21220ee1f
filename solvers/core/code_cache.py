"""A cache of compiled code that survives kills, full disks, read-only folders and concurrent runs.

An entry is a folder. It is built under a private name and renamed into place when it is complete, so
there are no locks to leave behind. Of two runs that build the same entry, the first to finish wins.
"""

import logging
import os
import platform
import re
import shlex
import shutil
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from subprocess import CalledProcessError

from cffi import VerificationError

from solvers.core.errors import SetupError

_MANIFEST = "manifest"
_STAGING = "building-"
_ABANDONED_SECONDS = 24 * 3600
_ROOM_BYTES = 16 * 2**20
_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
_FOR_THIS_PROCESSOR = re.compile(r"=native\b|-xhost\b", re.IGNORECASE)

_logger = logging.getLogger(__name__)


def fetch[T](key: str, load: Callable[[Path], T], build: Callable[[Path], T]) -> T:
    """``load`` the entry ``key`` if a cache folder has it, or else ``build`` it in the first that has room.

    Both are given the entry's folder, and ``build`` also loads what it has built. Not collective.
    """
    for folder in _folders():
        if _is_whole(folder / key):
            with suppress(ImportError, OSError):
                return load(folder / key)
    _check_tools()
    faults = []
    for folder in _folders():
        try:
            return _add(folder / key, build)
        except (OSError, ImportError, VerificationError, CalledProcessError) as error:
            _logger.debug("Cannot compile in %s: %s", folder, error)
            faults.append(f"{folder}: {_cause(error)}")
    raise SetupError(
        f"Cannot compile the forms ({'; '.join(faults)}). Check that the C compiler works, and set "
        "SEAMFLOW_CACHE_DIR to a writable folder with free space."
    )


def compiler() -> list[str]:
    """The command of the C compiler."""
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def particulars(flags: Iterable[str]) -> list[str]:
    """What sets code compiled here with these flags apart from portable code, for an entry's key.

    A flag such as ``-march=native`` means other instructions on another processor, so it adds the processor.
    """
    found = [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ]
    if _FOR_THIS_PROCESSOR.search(repr([*flags, *found, compiler(), sysconfig.get_config_var("CFLAGS")])):
        found += [processor("model name", "CPU part") or platform.node(), processor("flags", "Features")]
    return found


def processor(*names: str) -> str:
    """The first of these entries that Linux has for the processor, or nothing."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        entries = (line.partition(":") for line in lines)
        return next((value.strip() for name, _, value in entries if name.strip() in names), "")
    return ""


def _check_tools() -> None:
    command = compiler()[0]
    if not shutil.which(command):
        raise SetupError(
            f"Seamflow compiles its forms, and cannot find the C compiler '{command}'. Install one (on "
            "Debian or Ubuntu: apt-get install gcc libc6-dev), or name yours in the variable CC."
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise SetupError(
            "Seamflow compiles its forms, and cannot find Python.h. Install Python's headers (on Debian or "
            f"Ubuntu: apt-get install libpython{sysconfig.get_python_version()}-dev)."
        )


def _cause(error: Exception) -> str:
    if isinstance(error, VerificationError | CalledProcessError):
        return f"the compiler '{compiler()[0]}' failed"  # it has printed why
    return str(getattr(error, "strerror", None) or error)


def _folders() -> Iterator[Path]:
    """The user's cache, then a stand-in among the temporary files."""
    with suppress(RuntimeError):  # no home folder
        base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        yield Path(os.environ.get("SEAMFLOW_CACHE_DIR") or f"{base}/seamflow").expanduser().absolute()
    with suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"seamflow-{os.getuid()}")
        spare.mkdir(mode=0o700, exist_ok=True)
        status = spare.lstat()
        # Entries are code that will be run, so nobody else may be able to put any there.
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield spare


def _listing(entry: Path) -> str:
    files = sorted(path for path in entry.iterdir() if path.name != _MANIFEST)
    return "".join(f"{path.name} {path.stat().st_size}\n" for path in files)


def _is_whole(entry: Path) -> bool:
    """Loading a truncated library would crash the process, so the sizes are compared first."""
    try:
        return (entry / _MANIFEST).read_bytes() == _listing(entry).encode()
    except OSError:
        return False


def _add[T](entry: Path, build: Callable[[Path], T]) -> T:
    folder = entry.parent
    folder.mkdir(parents=True, exist_ok=True)
    _sweep(folder)
    if shutil.disk_usage(folder).free < _ROOM_BYTES:
        raise OSError("the disk is full")
    with tempfile.TemporaryDirectory(prefix=_STAGING, dir=folder, ignore_cleanup_errors=True) as private:
        staged = Path(private, "entry")
        staged.mkdir()
        result = build(staged)
        with suppress(OSError):  # another run was first, or the disk has filled; the result is good anyway
            (staged / _MANIFEST).write_text(_listing(staged))
            if entry.exists() and not _is_whole(entry):
                entry.rename(Path(private, "damaged"))
            staged.rename(entry)
        return result


def _sweep(folder: Path) -> None:
    """Remove what killed runs left behind."""
    for leftover in folder.glob(f"{_STAGING}*"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(leftover)

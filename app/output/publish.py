"""Replacing the files of an earlier run by those of a new one, all or none.

New files are written to a hidden draft folder inside the destination. Renaming that folder to ``_READY``
commits them; they then move into place, the index last. The index is a JSON file whose key "files" lists
what belongs to the run. Whoever next uses the destination finishes a move that was cut short, and removes
the drafts of dead runs.
"""

import fcntl
import itertools
import json
import logging
import os
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshes.collective import on_root

_DRAFT = ".seamflow-draft-"
_READY = ".seamflow-ready-"
_ABANDONED_SECONDS = 24 * 3600

_log = logging.getLogger(__name__)


class OutputError(RuntimeError):
    """The results cannot be written. Raised on every rank."""


def check_destination(destination: Path, comm: MPI.Intracomm) -> None:
    """Find out before the solve whether its results can be written, and mend what a killed run left."""

    def check() -> None:
        nearest = next(path for path in (destination, *destination.parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=nearest).close()
        if nearest == destination:
            with _locked(destination):
                _recover(destination)

    with _explained(destination):
        on_root(comm, check)


@contextmanager
def publishing(destination: Path, index: str, comm: MPI.Intracomm) -> Iterator[Path]:
    """A draft folder, published if the block succeeds. The block must write ``index`` there. Collective."""
    with _explained(destination), ExitStack() as cleanup:
        cleanup.enter_context(_on_signals(signal.default_int_handler))

        def begin() -> Path:
            destination.mkdir(parents=True, exist_ok=True)
            with _locked(destination):
                _recover(destination)
                draft = destination / f"{_DRAFT}{socket.gethostname()}-{os.urandom(6).hex()}"
                draft.mkdir()
                cleanup.enter_context(_locked(draft))
                cleanup.callback(shutil.rmtree, draft, ignore_errors=True)
            return draft

        draft = on_root(comm, begin)
        yield draft
        on_root(comm, lambda: _commit(draft, destination, index))


def listing(draft: Path, index: str) -> list[str]:
    """The value of the index's key "files"."""
    return sorted({index, *(path.name for path in draft.iterdir())})


def read_index(path: Path) -> dict[str, Any]:
    """An index, or nothing if the file is missing or is somebody else's."""
    with suppress(OSError, ValueError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and "format" in content and isinstance(content.get("files"), list):
            return content
    return {}


def _commit(draft: Path, destination: Path, index: str) -> None:
    for path in draft.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())  # some file systems report a full disk only now
    with _locked(destination), _on_signals(signal.SIG_IGN):
        _recover(destination)
        _move_in(draft.rename(destination / f"{_READY}{index}"))


def _move_in(ready: Path) -> None:
    """Safe to repeat after a kill at any point."""
    destination, index = ready.parent, ready.name.removeprefix(_READY)
    new = read_index(ready / index).get("files", [])
    old = read_index(destination / index).get("files", [])
    present = {path.name: path for path in destination.iterdir()} if new else {}
    with ExitStack() as held, suppress(FileNotFoundError):
        for name, path in present.items():
            if name in old and path.is_file():
                # While a file is open, replacing it does not wait for its blocks to be freed.
                with suppress(OSError):
                    held.enter_context(path.open("rb"))
            elif (ready / name).exists():
                _set_aside(path)
        for path in sorted(ready.iterdir()):
            if path.name != index:
                path.replace(destination / path.name)
        for name, path in present.items():
            if name in old and name not in new and path.is_file():
                path.unlink()
        (ready / index).replace(destination / index)
    shutil.rmtree(ready)


def _set_aside(path: Path) -> None:
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in itertools.count(1))
    kept = path.rename(next(name for name in names if not os.path.lexists(name)))
    _log.warning("%s was not written by an earlier run, so it is kept as %s.", path, kept.name)


def _recover(destination: Path) -> None:
    for ready in destination.glob(f"{_READY}*"):
        _move_in(ready)
    for draft in destination.glob(f"{_DRAFT}*"):
        # A live run holds the lock on its draft, but a lock on a folder may not be seen from another host.
        with suppress(OSError), _opened(draft) as descriptor:
            ours = draft.name.rpartition("-")[0] == _DRAFT + socket.gethostname()
            if ours or time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(draft)


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, on file systems that have locks. It dies with the process."""
    with _opened(folder) as descriptor:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextmanager
def _on_signals(handler: Callable[..., Any] | signal.Handlers) -> Iterator[None]:
    """Handle the signals that ask a process to stop, unless it was told to ignore them."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def _explained(destination: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OutputError(
            f"Cannot write the results to {destination}: {cause}. "
            "Choose a writable folder with free space as --out. Earlier results are untouched."
        ) from error

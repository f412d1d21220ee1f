"""The checkpoints of one run: when they are taken, and what stops or continues the run."""

from __future__ import annotations

import logging
import math
import os
import shlex
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from app.checkpoints.folder import FORMAT, Folder
from app.checkpoints.identity import case_changes, case_identity, file_changes, file_identity
from app.failures import Interrupted
from meshes.collective import on_root
from problems.toolkit.case.checkpoints import Checkpoints, Saved
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.settings import Settings

if TYPE_CHECKING:
    from dolfinx.fem import Function

    from app.checkpoints.store import Store

_VARIABLE = "SEAMFLOW_CHECKPOINT_SECONDS"
_SECONDS = 60.0
_SHARE = 0.03
"""Of the run's time, the most that saving may take."""

_NOTICE = "\nStopping once this time step is done and saved. Press Ctrl-C again to stop at once.\n"
_AFRESH = "Leave out --resume to start from the beginning."

_log = logging.getLogger(__name__)


class Keeper(Checkpoints):
    """Checkpoints in the results folder ``out``. A run that never calls on them leaves it alone.

    ``stop_is_pending`` after a signal that came in the last step. Writing the results then keeps the most.
    """

    def __init__(self, out: Path, settings: Settings, context: Context) -> None:
        self._out, self._case, self._context, self._comm = out, case_identity(settings), context, context.comm
        self._folder = Folder(out)
        self._index: dict[str, Any] = {}  # of the last checkpoint that is this run's
        self._store: Store | None = None
        self._claimed = self.stop_is_pending = False
        self._signalled: Callable[[], bool] = lambda: False
        self._interval: float | None = None
        self._saved_at, self._cost = time.monotonic(), 0.0

    def obstacle(self) -> str:
        """Why this case cannot continue the folder's checkpoint, or nothing. Collective."""
        return on_root(self._comm, self._obstacle)

    def resume(self) -> None:
        """Take up the folder's checkpoint, for ``load``. Collective."""

        def take() -> dict[str, Any]:
            if obstacle := self._obstacle():
                raise CaseError(obstacle)
            try:
                if not self._folder.claim():
                    raise CaseError(f"Another run is still using {self._out}. Wait for it, or stop it.")
            except OSError as error:
                raise self._refusal(_cause(error)) from error
            return self._folder.index()

        self._index, self._claimed = on_root(self._comm, take), True

    def close(self, *, finished: bool) -> None:
        """Give up the folder. Once the results are written the checkpoint goes. Does not communicate."""
        if self._claimed and (finished or not self._folder.has_checkpoint):
            self._folder.remove()
        self._folder.release()

    def load(self) -> Saved | None:
        from app.checkpoints.cells import Mismatch

        if not self._index:
            return None
        if changes := file_changes(self._index["inputs"], file_identity(self._context.meshes)):
            raise self._refusal(changes)
        _log.info("Continuing from the checkpoint of %s.", self._index["saved"])

        def read(name: str, function: Function) -> None:
            try:
                self._open_store().read(self._index, name, function)
            except Mismatch as error:
                raise self._refusal(str(error)) from error

        return Saved(self._index["notes"], read)

    @contextmanager
    def guard(self) -> Iterator[None]:
        from solvers.core.signals import deferred_signals

        self._interval = on_root(self._comm, _chosen_interval)
        if not self._claimed and on_root(self._comm, lambda: self._folder.has_checkpoint):
            self._warn_of_failure(self._claim)
        with deferred_signals(_NOTICE if self._comm.rank == 0 else "") as self._signalled:
            self._saved_at = time.monotonic()
            try:
                yield
            except Exception:
                if self._signalled():  # Ctrl-C also ends a compiler that is at work
                    raise KeyboardInterrupt from None
                raise
        self.stop_is_pending = self._anywhere(self._signalled())

    def due(self) -> bool:
        interval = max(_SECONDS, self._cost / _SHARE) if self._interval is None else self._interval
        return self._anywhere(self._signalled() or time.monotonic() - self._saved_at >= interval)

    def save(
        self, notes: dict[str, Any], fields: Mapping[str, Function], frames: Mapping[str, Function]
    ) -> None:
        def write() -> None:
            self._claim()
            index = self._open_store().write(self._index, fields, frames) | {
                "format": FORMAT,
                "saved": f"{datetime.now():%Y-%m-%d %H:%M:%S}",
                "case": self._case,
                "inputs": file_identity(self._context.meshes),
                "notes": notes,
            }
            on_root(self._comm, lambda: self._folder.commit(index))
            self._index = index

        start = time.monotonic()
        with self._context.stage("write"):
            self._warn_of_failure(write)
            if self._claimed:
                self._warn_of_failure(lambda: on_root(self._comm, lambda: self._folder.tidy(self._index)))
        self._saved_at = time.monotonic()
        self._cost = self._saved_at - start
        self._stop_if_asked()

    def _obstacle(self) -> str:
        if not self._folder.has_checkpoint:
            return (
                f"There is no checkpoint in {self._out}. Only a run in time that has not finished leaves "
                f"one. Give that run's folder as --out. {_AFRESH}"
            )
        index = self._folder.index()
        if not index:
            return str(self._refusal("its index is damaged"))
        if index["format"] != FORMAT:
            return str(self._refusal(f"it has format {index['format']}, and this version reads {FORMAT}"))
        changes = case_changes(index["case"], self._case)
        return changes and str(self._refusal(changes))

    def _refusal(self, reason: str) -> CaseError:
        return CaseError(f"Cannot continue from the checkpoint in {self._out}: {reason}. {_AFRESH}")

    def _claim(self) -> None:
        """Take the folder for a run that starts from the beginning, and keep another run's checkpoint."""

        def claim() -> Path | None:
            if not self._folder.claim():
                raise OSError("another run is using the folder")
            if not self._folder.has_checkpoint:
                return None
            kept = self._folder.set_aside()
            return claim() or kept

        if not self._claimed:
            kept, self._claimed = on_root(self._comm, claim), True
            if kept:
                _log.warning(
                    "This run starts from the beginning, but its folder held the checkpoint of an unfinished "
                    "one. Continue that with --resume --out %s, or delete that folder.",
                    shlex.quote(str(kept)),
                )

    def _warn_of_failure(self, action: Callable[[], object]) -> None:
        """A full disk is no reason to give up a run. ``action`` must fail on all ranks or on none."""
        try:
            action()
        except OSError as error:
            _log.warning("Cannot write a checkpoint to %s: %s.", self._out, _cause(error))

    def _open_store(self) -> Store:
        from app.checkpoints.store import Store  # loads DOLFINx and HDF5

        self._store = self._store or Store(self._folder.path, self._comm)
        return self._store

    def _stop_if_asked(self) -> None:
        if self._anywhere(self._signalled()):
            if not self._index:
                raise KeyboardInterrupt
            raise Interrupted(
                f"Interrupted. To continue from the checkpoint of {self._index['saved']}, repeat the command "
                "with --resume."
            )

    def _anywhere(self, condition: bool) -> bool:
        return self._comm.allreduce(condition, op=MPI.LOR)


def _chosen_interval() -> float | None:
    if not (text := os.environ.get(_VARIABLE, "").strip()):
        return None
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise CaseError(f"{_VARIABLE} is '{text}'. Give the seconds between two checkpoints, or unset it.")
    return seconds


def _cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)

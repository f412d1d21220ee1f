"""The hidden folder that holds a checkpoint. For the first rank only.

Its files are written once and never changed. ``index.json`` lists those that count, and replacing it is the
one step that commits a checkpoint. Any other file is left over from an earlier or an unfinished save.
"""

import fcntl
import itertools
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from app.output.publish import read_index

FORMAT = 1

_NAME, _INDEX = ".seamflow-checkpoint", "index.json"


class Folder:
    """The checkpoint among the results in ``out``. The run that uses it holds its lock."""

    def __init__(self, out: Path) -> None:
        self.path = out / _NAME
        self._lock: int | None = None

    @property
    def has_checkpoint(self) -> bool:
        return os.path.lexists(self.path / _INDEX)

    def index(self) -> dict[str, Any]:
        """Nothing if it is missing or damaged."""
        return read_index(self.path / _INDEX)

    def claim(self) -> bool:
        """Make the folder and lock it, unless a live run has it. The lock dies with the process."""
        self.release()
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
        except OSError:  # a file system without locks
            pass
        return self._lock is not None

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
        self._lock = None

    def set_aside(self) -> Path:
        """Move the claimed checkpoint into a results folder of its own, and return that."""
        names = (self.path.with_name(f"unfinished-{number}") for number in itertools.count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        kept.mkdir()
        self.path.rename(kept / _NAME)
        self.release()
        return kept

    def commit(self, index: dict[str, Any]) -> None:
        """Make this the checkpoint, once its files are on the disk."""
        draft = self.path / f"new-{_INDEX}"
        draft.write_text(json.dumps(index, default=lambda array: array.tolist()), "utf-8")
        for name in {*index["files"], draft.name} - set(self.index().get("files", ())):
            with (self.path / name).open("rb") as file:
                os.fsync(file.fileno())
        draft.replace(self.path / _INDEX)
        if self._lock is not None:
            with suppress(OSError):  # not every file system syncs a folder
                os.fsync(self._lock)

    def tidy(self, index: dict[str, Any]) -> None:
        """Remove the files that the committed ``index`` does not list."""
        needed = {_INDEX, *index.get("files", ())}
        for path in self.path.iterdir():
            if path.name not in needed:
                with suppress(OSError):
                    path.unlink()

    def remove(self) -> None:
        """Remove the folder if this run has it. The index goes first, so that no part passes for a whole."""
        if self._lock is not None:
            with suppress(OSError):
                (self.path / _INDEX).unlink()
            shutil.rmtree(self.path, ignore_errors=True)

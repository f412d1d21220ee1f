"""The process that runs gmsh, which can stay to answer questions about its model."""

import os
import pickle
import socket
import subprocess
import sys
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from meshes.errors import MeshError

_PROGRAM = Path(__file__).with_name("gmsh_worker.py")
_KEPT: ContextVar[list["Worker"] | None] = ContextVar("kept", default=None)


class Worker:
    """Runs ``gmsh_worker.py`` until it has saved its mesh or has ended. What it prints goes to ``log``.

    ``code`` is its exit code, or 0 while it runs.
    """

    def __init__(self, arguments: Sequence[str | Path], log: Path) -> None:
        self._line, far_end = socket.socketpair()
        self._answers = self._line.makefile("rb")
        with far_end, log.open("wb") as file:
            process = subprocess.Popen(
                [sys.executable, "-P", _PROGRAM, str(far_end.fileno()), *arguments],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                pass_fds=[far_end.fileno()],
            )
        self.close = weakref.finalize(self, _end, process, self._line, self._answers)
        try:
            self.code: int = pickle.load(self._answers)
        except EOFError:
            self.code = process.wait()

    def ask(self, function: str, *arguments: Any) -> Any:
        """The value of a function of gmsh, such as ``model.getType``, or None if that reports an error."""
        try:
            self._line.sendall(pickle.dumps((function, arguments)))
            return pickle.load(self._answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise MeshError(
                "gmsh crashed on a question about the geometry. Save the mesh as a .msh file, and give that."
            ) from None

    def keep_or_close(self) -> None:
        """End the process, unless this happens within ``kept_workers``."""
        kept = _KEPT.get()
        if kept is None:
            self.close()
        else:
            kept.append(self)


@contextmanager
def kept_workers() -> Iterator[list[Worker]]:
    """Collects, still running, the workers that mesh a script or a CAD file within the block."""
    kept: list[Worker] = []
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)


def _end(process: subprocess.Popen[bytes], line: socket.socket, answers: IO[bytes]) -> None:
    answers.close()
    line.close()
    process.kill()
    process.wait()

"""What the first rank shows while a command runs: progress, notes, warnings and tables."""

import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from mpi4py import MPI

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from app.pace import Pace
from problems.toolkit.case.context import Context, Stage

_PACKAGES = ("app", "meshes", "problems", "solvers")
_DOING = {
    "mesh": "meshing",
    "compile": "compiling forms (kept for later runs)",
    "assemble": "assembling",
    "setup": "setting up the solver",
    "solve": "solving",
    "estimate": "estimating the error",
    "refine": "refining the mesh",
    "results": "computing results",
    "write": "writing",
}
# The least time between two lines of progress, on a terminal and in a log.
_LIVE_SECONDS, _LOG_SECONDS = 0.1, 20.0


class _Listener(logging.Handler):
    def __init__(self, hear: Callable[[int, str], None]) -> None:
        super().__init__()
        self._hear = hear

    def emit(self, record: logging.LogRecord) -> None:
        self._hear(record.levelno, record.getMessage())


@contextmanager
def listening(hear: Callable[[int, str], None]) -> Iterator[None]:
    """Call ``hear`` with the level and the text of all that the project's packages log."""
    listener = _Listener(hear)
    with ExitStack() as restore:
        for logger in map(logging.getLogger, _PACKAGES):
            logger.addHandler(listener)
            restore.callback(logger.removeHandler, listener)
        yield


class Terminal:
    """Inside a ``with`` block it shows the log, and a line of progress that is erased at the end.

    Warnings go to standard error, and all else to standard output unless ``quiet``.
    """

    def __init__(self, *, quiet: bool = False, notes: bool = True) -> None:
        silent = MPI.COMM_WORLD.rank > 0
        plain: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False}
        self._out = Console(**plain)
        self._err = Console(quiet=silent, stderr=True, **plain)
        if not self._out.is_terminal:
            self._out.width = 200
        self._silent, self._notes = quiet or silent, notes
        self._heard: set[str] = set()
        self._cleanup = ExitStack()
        self._start = self._shown = time.monotonic()
        self._progress_is_showing = False

    def __enter__(self) -> Self:
        for logger in map(logging.getLogger, _PACKAGES):
            self._cleanup.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.INFO)
        self._cleanup.enter_context(listening(self._log))
        self._cleanup.callback(self._erase)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def context(self, label: str = "") -> Context:
        """The context of a run that reports here."""
        pace, standing = Pace(), ""  # inside a time loop, every line starts with how that stands

        def now_and_then(text: str) -> None:
            if time.monotonic() - self._shown > _LIVE_SECONDS:
                self.progress(label + text)

        def on_stage(stage: Stage) -> None:
            if standing:
                now_and_then(f"{standing}: {_DOING[stage]}")
            else:
                self.progress(label + _DOING[stage])

        def on_iteration(iteration: int, residual: float) -> None:
            now_and_then(f"{standing or 'solving'}: iteration {iteration}, residual {residual:.1e}")

        def on_step(step: int, steps: int, reached: float) -> None:
            nonlocal standing
            standing = pace.describe(step, steps, reached, time.monotonic()) if step < steps else ""
            if standing:
                now_and_then(standing)

        return Context(on_stage=on_stage, on_iteration=on_iteration, on_step=on_step)

    def progress(self, text: str) -> None:
        now = time.monotonic()
        line = f"{now - self._start:6.1f} s  {text}"
        if self._out.is_interactive:
            # The cursor goes back to the start, so that what PETSc prints overwrites the line.
            self._write(f"\r\x1b[K{line[: self._out.width - 1]}\r")
            self._shown, self._progress_is_showing = now, True
        elif now - self._shown > _LOG_SECONDS:
            self.print(line)
            self._shown = now

    def print(self, content: RenderableType = "", style: str | None = None) -> None:
        self._erase()
        with self._out.capture() as captured:
            self._out.print(content, style=style, soft_wrap=isinstance(content, str))
        self._write(re.sub(r" +$", "", captured.get(), flags=re.MULTILINE))

    def warn(self, message: str, heading: str = "Warning") -> None:
        self._erase()
        self._err.print(Text.assemble((f"{heading}: ", "bold yellow"), message), soft_wrap=True)

    def _log(self, level: int, message: str) -> None:
        if message in self._heard:
            return
        self._heard.add(message)
        if level >= logging.WARNING:
            self.warn(message)
        elif self._notes:
            self.print(message, "dim")

    def _erase(self) -> None:
        if self._progress_is_showing:
            self._write("\r\x1b[K")
            self._progress_is_showing = False

    def _write(self, text: str) -> None:
        try:
            if not self._silent:
                print(text, end="", flush=True)
        except OSError:  # a closed pipe or a log on a full disk is no reason to lose the run
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def show(value: Any, digits: int = 6) -> str:
    """A value of a summary as short text."""
    if isinstance(value, list):
        return "[" + ", ".join(show(item, digits) for item in value) + "]"
    if isinstance(value, dict):
        return ", ".join(f"{key} {show(item, digits)}" for key, item in value.items())
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else "" if value is None else str(value)


def table(columns: Sequence[str], rows: Iterable[Sequence[Any]], *, digits: int = 6) -> Table:
    """A table whose columns of numbers are set to the right."""
    rows = list(rows)
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for index, column in enumerate(columns):
        numeric = any(isinstance(row[index], int | float) for row in rows)
        result.add_column(column, justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        result.add_row(*(Text(show(cell, digits)) for cell in row))
    return result

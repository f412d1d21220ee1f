"""What a paper's module is given, and what it yields."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from mpi4py import MPI

from app.case import find_problem, load_case
from problems.toolkit.case.context import Context
from problems.toolkit.case.result import Result
from solvers.core.errors import ConvergenceError

if TYPE_CHECKING:
    import matplotlib.figure

type Size = Literal["quick", "medium", "full"]
type Value = int | float | str | None
type Part = Callable[[Study], Iterable[Table | Figure]]


@dataclass(frozen=True)
class Entry:
    """A measured value beside the published one. None is a value that was not measured, or not published."""

    measured: Value
    published: Value = None
    format: str = ".3g"
    """How floats are shown. Files keep every digit."""


@dataclass(frozen=True, kw_only=True)
class Table:
    """Printed, and saved as ``<name>.csv``. A cell is an ``Entry``, or a plain value such as a label."""

    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Entry | Value]]
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class Figure:
    """Saved as ``<name>.png``. ``draw`` fills an empty figure; only the first rank calls it."""

    name: str
    title: str
    draw: Callable[[matplotlib.figure.Figure], None]
    inches: tuple[float, float] = (7.0, 4.5)


@dataclass(frozen=True, kw_only=True)
class Study:
    """How large to go, and the means to solve cases.

    At size "quick" a whole paper takes about half a minute, at "medium" some minutes, and "full" is the
    paper's own size.
    """

    size: Size = "quick"
    max_unknowns: int | None = None
    """The largest problem to solve, in place of the size's. For modules that set ``TAKES_MAX_UNKNOWNS``."""
    comm: MPI.Intracomm = field(default_factory=lambda: MPI.COMM_WORLD)
    progress: Callable[[str], None] = lambda text: None
    """Shows what is being computed."""

    def pick[T](self, *, quick: T, medium: T, full: T) -> T:
        """The value for this study's size."""
        return {"quick": quick, "medium": medium, "full": full}[self.size]

    def solve(
        self, command: str, case: str | None = None, *, context: Context | None = None, **keys: Any
    ) -> Result:
        """Solve a case with these overrides, and write nothing. ``context`` gets its times. Collective."""
        self.progress(" ".join([command, case or "", *(f"{key}={value}" for key, value in keys.items())]))
        return find_problem(command).solve(
            load_case(command, case, **keys), context or Context(comm=self.comm)
        )

    def iterations(self, command: str, case: str | None = None, **keys: Any) -> int | str:
        """The iteration count of a case, or a text such as ">1000" if it does not converge. Collective."""
        try:
            return self.solve(command, case, **keys).solver.iterations
        except ConvergenceError as error:
            return f">{error.report.iterations}" if error.report else "failed"

"""Measure contenders in fresh processes, and compare them.

A benchmark reads::

    fast = measure_case("multilevel", "darcy_stokes", n=128, solver="multilevel")
    slow = measure_case("direct", "darcy_stokes", n=128, solver="direct")
    raise SystemExit(report("Darcy-Stokes", [fast, slow], [speedup(fast, slow)]))
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from benchmarks.processes import call

TIMED_STAGES = ("assemble", "setup", "solve")


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """One run. ``stages`` holds rank 0's wall seconds; ``peak_mb`` is the sum over the ranks."""

    label: str
    ranks: int
    stages: Mapping[str, float]
    peak_mb: float
    unknowns: int | None = None
    iterations: int | None = None
    quantities: Mapping[str, Any] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        """Assembly, set-up and solve. Meshing, compiling and output are left out."""
        return sum(self.stages.get(stage, 0.0) for stage in TIMED_STAGES)


@dataclass(frozen=True)
class Figure:
    """A number from the runs. One with a ``tolerance`` is the difference of two contenders' results."""

    label: str
    value: float
    tolerance: float | None = None


def speedup(contender: Measurement, baseline: Measurement) -> Figure:
    """How many times faster the contender is."""
    label = f"speed-up of {contender.label} over {baseline.label}"
    return Figure(label, baseline.seconds / contender.seconds)


def measure(
    label: str, function: Callable[..., Mapping[str, Any]], *arguments: Any, ranks: int = 1, repeats: int = 1
) -> Measurement:
    """The fastest of ``repeats`` calls of a module-level function, each in a fresh process.

    The function returns ``{"stages": {"assemble": seconds, "setup": ..., "solve": ...}}``, and may add
    ``unknowns``, ``iterations`` and ``quantities``. Warm the form cache with a tiny run first: compiling
    adds to the memory, and to the set-up of preconditioners that have forms of their own.
    """
    runs = []
    for _ in range(repeats):
        figures = call(partial(_with_peak_memory, function, *arguments), ranks=ranks)
        runs.append(Measurement(label=label, ranks=ranks, **figures))
    return min(runs, key=lambda run: run.seconds)


def measure_case(
    label: str, command: str, case: str | None = None, *, ranks: int = 1, repeats: int = 1, **keys: Any
) -> Measurement:
    """``measure`` a case, given as to ``app.load_case``."""
    return measure(label, _solve, command, case, keys, ranks=ranks, repeats=repeats)


def fastest(contenders: Sequence[Callable[[], Measurement]], *, rounds: int) -> list[Measurement]:
    """Each one's best run. They take turns, so that a slow spell of the machine falls on all."""
    runs = [[contender() for contender in contenders] for _ in range(rounds)]
    return [min(own, key=lambda run: run.seconds) for own in zip(*runs, strict=True)]


def report(title: str, runs: Sequence[Measurement], figures: Sequence[Figure] = ()) -> int:
    """Print the runs and the figures as Markdown tables. Return an exit code: 1 if the results disagree."""
    console = Console(width=200, markup=False, highlight=False)
    table = _table("run", "ranks", "unknowns", "iterations", *TIMED_STAGES, "total s", "peak MB")
    for run in runs:
        counts = [
            "" if count is None else f"{count:,}" for count in (run.ranks, run.unknowns, run.iterations)
        ]
        seconds = [*(run.stages.get(stage, 0.0) for stage in TIMED_STAGES), run.seconds]
        table.add_row(run.label, *counts, *(f"{value:.2f}" for value in seconds), f"{run.peak_mb:.0f}")
    console.print(title, table if runs else "")
    if figures:
        table = _table("figure", "measured")
        for figure in figures:
            table.add_row(figure.label, f"{figure.value:.4g}")
        console.print(table)
    unequal = [f for f in figures if f.tolerance is not None and not f.value <= f.tolerance]
    for figure in unequal:
        console.print(f"The results disagree: {figure.label.strip()} exceeds {figure.tolerance:g}.")
    return int(bool(unequal))


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=box.MARKDOWN)
    for header in others:
        table.add_column(header, justify="right")
    return table


def _solve(command: str, case: str | None, keys: Mapping[str, Any]) -> dict[str, Any]:
    from app import load_case
    from problems import PROBLEMS, Context

    context = Context()
    result = PROBLEMS[command].solve(load_case(command, case, **keys), context)
    return {
        "stages": context.seconds,
        "unknowns": result.unknowns,
        "iterations": result.solver.iterations,
        "quantities": dict(result.quantities),
    }


def _with_peak_memory(function: Callable[..., Mapping[str, Any]], *arguments: Any) -> dict[str, Any]:
    from mpi4py import MPI

    from problems.toolkit.case.memory import peak_megabytes

    return {**function(*arguments), "peak_mb": peak_megabytes(MPI.COMM_WORLD)}

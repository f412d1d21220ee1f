"""The short summary that closes a run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from app.run import quantities_of
from app.terminal import Terminal, show, table

_LONGEST_LIST = 9


def print_summary(terminal: Terminal, summary: dict[str, Any], out: Path) -> None:
    solver, seconds, ranks = summary["solver"], summary["seconds"], summary["ranks"]
    terminal.print(
        f"{summary['problem']}: {summary['unknowns']:,} unknowns on {_count(ranks, 'rank')}", "bold"
    )
    terminal.print(
        f"Solver {solver['name']}: {_count(solver['iterations'], 'iteration')}, "
        f"residual {show(solver['residual'], 2)}"
    )
    stages = ", ".join(f"{stage} {value:.2f}" for stage, value in seconds.items() if value >= 0.005)
    terminal.print(f"{sum(seconds.values()):.2f} s ({stages}), {summary['peak_memory_mb']:,} MB")
    quantities = quantities_of(summary)
    if boundaries := summary["boundaries"]:
        # A quantity that is given by boundary, such as the flux, joins the boundaries' table.
        beside = {
            key: quantities.pop(key)
            for key, value in list(quantities.items())
            if key != "probes" and isinstance(value, dict) and value.keys() & boundaries.keys()
        }
        names = dict.fromkeys(name for named in (boundaries, *beside.values()) for name in named)
        rows = (
            [name, boundaries.get(name), *(values.get(name) for values in beside.values())] for name in names
        )
        terminal.print()
        terminal.print(table(["boundary", "condition", *beside], rows))
    if lines := list(_lines(quantities)):
        terminal.print()
        terminal.print(table(["quantity", "value"], lines))
    terminal.print()
    terminal.print(f"Results in {out}: {', '.join(summary['files'])}")


def _lines(quantities: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in quantities.items():
        if isinstance(value, dict):
            yield from _lines(value, f"{prefix}{key}.")
        elif isinstance(value, list) and (
            len(value) > _LONGEST_LIST or any(isinstance(v, dict) for v in value)
        ):
            yield prefix + key, f"{_count(len(value), 'item')} in summary.json"
        else:
            yield prefix + key, show(value)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)

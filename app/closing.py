"""The short summary that closes a run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from app.terminal import Terminal, show, table

_LONGEST_LIST = 9
_OWN_KEYS = (
    "format", "problem", "unknowns", "ranks", "solver", "seconds", "peak_memory_mb", "boundaries", "warnings",
    "finished", "files", "case", "settings", "meshes", "versions", "history",
)  # fmt: skip


def quantities_of(summary: dict[str, Any]) -> dict[str, Any]:
    """The keys that the problem itself added to a summary."""
    return {key: value for key, value in summary.items() if key not in _OWN_KEYS}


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
    for columns, rows in tabulate(summary):
        terminal.print()
        is_mixed = columns[0] == "quantity"  # numbers, lists and words, which all go to the left
        terminal.print(table(columns, [list(map(show, row)) for row in rows] if is_mixed else rows))
    terminal.print()
    terminal.print(f"Results in {out}: {', '.join(summary['files'])}")


def tabulate(summary: dict[str, Any]) -> list[tuple[list[str], list[list[Any]]]]:
    """The columns and rows of the boundaries' table, and of that of the other quantities."""
    quantities, tables = quantities_of(summary), []
    if boundaries := summary["boundaries"]:
        # A quantity that is given by boundary, such as the flux, joins the boundaries' table.
        beside = {
            key: quantities.pop(key)
            for key, value in list(quantities.items())
            if key != "probes" and isinstance(value, dict) and value.keys() & boundaries.keys()
        }
        names = dict.fromkeys(name for named in (boundaries, *beside.values()) for name in named)
        rows = [
            [name, boundaries.get(name), *(values.get(name) for values in beside.values())] for name in names
        ]
        tables.append((["boundary", "condition", *beside], rows))
    if lines := list(_lines(quantities)):
        tables.append((["quantity", "value"], lines))
    return tables


def _lines(quantities: dict[str, Any], prefix: str = "") -> Iterator[list[Any]]:
    for key, value in quantities.items():
        if isinstance(value, dict):
            yield from _lines(value, f"{prefix}{key}.")
        elif isinstance(value, list) and (
            len(value) > _LONGEST_LIST or any(isinstance(v, dict) for v in value)
        ):
            yield [prefix + key, f"{_count(len(value), 'item')} in summary.json"]
        else:
            yield [prefix + key, value]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)

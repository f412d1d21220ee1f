"""The short summary that closes a run."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from app.terminal import Terminal, show, table

_LONGEST_LIST = 9
_OWN_KEYS = (
    "format", "problem", "unknowns", "ranks", "solver", "seconds", "peak_memory_mb", "boundaries", "warnings",
    "finished", "files", "case", "settings", "meshes", "versions", "history",
)  # fmt: skip


class _Estimated(float):
    """A number with its estimated relative ``error``."""

    error: float

    @property
    def percent(self) -> str:
        return show(100.0 * self.error, 2 if self.error < 0.995 else 4) + "%"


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
        if columns[0] == "quantity":  # numbers, lists and words, which all go to the left
            terminal.print(table(columns, [[name, f"{show(value)} {_doubt(value)}"] for name, value in rows]))
        else:
            terminal.print(table(*_with_error_columns(columns, rows)))
    terminal.print()
    terminal.print(f"Results in {out}: {', '.join(summary['files'])}")


def tabulate(summary: dict[str, Any]) -> list[tuple[list[str], list[list[Any]]]]:
    """The columns and rows of the boundaries' table, and of that of the other quantities.

    A number that has an error estimate carries it as ``percent``.
    """
    quantities, tables = _with_estimates(quantities_of(summary)), []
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


def _with_estimates(quantities: Any, estimates: Any = None) -> Any:
    """Move each entry of an ``error_estimate`` onto the number of the same name."""
    if isinstance(quantities, dict):
        own = quantities.get("error_estimate")
        estimates = own if isinstance(own, dict) else estimates if isinstance(estimates, dict) else {}
        return {
            key: _with_estimates(value, estimates.get(key))
            for key, value in quantities.items()
            if not (value is own and isinstance(own, dict) and own.keys() <= quantities.keys())
        }
    if isinstance(quantities, float) and isinstance(estimates, int | float):
        quantities = _Estimated(quantities)
        quantities.error = estimates
    return quantities


def _with_error_columns(columns: list[str], rows: list[list[Any]]) -> tuple[list[str], list[tuple[Any, ...]]]:
    titled: list[tuple[str, Sequence[Any]]] = []
    for title, cells in zip(columns, zip(*rows, strict=True), strict=True):
        titled.append((title, cells))
        if any(doubts := list(map(_doubt, cells))):
            titled.append(("", doubts))
    return [title for title, _ in titled], list(zip(*(cells for _, cells in titled), strict=True))


def _doubt(value: Any) -> str:
    return f"± {value.percent}" if isinstance(value, _Estimated) else ""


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

"""The runs of a sweep side by side: a table, a CSV file and a plot."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from app.case_errors import suggest
from app.failures import BAD_INPUT, NOT_CONVERGED, Failure
from app.output.plotting import label_plainly, saved_figure
from app.output.publish import listing, publishing
from app.output.tables import flatten, write_csv, write_json
from app.run import quantities_of
from app.terminal import show
from meshes.collective import on_root

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INDEX = "sweep.json"
_STATUS = {BAD_INPUT: "refused", NOT_CONVERGED: "not converged"}

_log = logging.getLogger(__name__)


@dataclass
class Point:
    """One combination of the swept values, and how its run has ended, if it has."""

    values: dict[str, Any]
    label: str
    folder: str
    summary: dict[str, Any] | None = None
    failure: Failure | None = None

    def row(self) -> dict[str, Any]:
        row = {k: json.dumps(v, default=str) if not _is_scalar(v) else v for k, v in self.values.items()}
        if self.summary is None:
            return row | {"status": _STATUS.get(self.failure.code, "failed") if self.failure else "not run"}
        solver = self.summary["solver"]
        measured = {
            "status": "solved",
            "unknowns": self.summary["unknowns"],
            "solver.name": solver["name"],
            "iterations": solver["iterations"],
            "residual": solver["residual"],
            "seconds": round(
                sum(self.summary["seconds"][stage] for stage in ("assemble", "setup", "solve")), 4
            ),
            **self.quantities(),
            **dict(flatten(self.summary["seconds"], "seconds")),
            "peak_memory_mb": self.summary["peak_memory_mb"],
            "folder": self.folder,
        }
        return row | {key: value for key, value in measured.items() if key not in row}

    def quantities(self) -> dict[str, Any]:
        return dict(flatten(quantities_of(self.summary or {})))


def overview(points: Sequence[Point]) -> tuple[list[str], list[list[Any]]]:
    """The columns and rows that fit on a terminal."""
    columns = [*points[0].values, "status", "unknowns", "iterations", "seconds", *_telling(points)[:2]]
    return columns, [[row.get(column) for column in columns] for row in map(Point.row, points)]


def publish_sweep(
    out: Path, command: str, points: Sequence[Point], plotted: Sequence[str] | None, comm: MPI.Intracomm
) -> None:
    """Write the table, and unless ``plotted`` is None a plot of those columns or of a default choice."""

    def write() -> None:
        rows = [point.row() for point in points]
        columns = list(dict.fromkeys(column for row in rows for column in row))
        write_csv(draft / "sweep.csv", columns, ([row.get(column) for column in columns] for row in rows))
        if plotted is not None:
            for column in plotted:
                if column not in columns:
                    _log.warning("There is no column '%s' to plot.%s", column, suggest(column, columns))
            chosen = [c for c in plotted if c in columns] or ["iterations", "seconds", *_telling(points)[:4]]
            _plot(draft / "sweep.png", command, rows, list(points[0].values), chosen)
        runs = [row | {"error": p.failure and p.failure.message} for row, p in zip(rows, points, strict=True)]
        write_json(
            draft / _INDEX, {"format": 1, "problem": command, "files": listing(draft, _INDEX), "runs": runs}
        )

    with publishing(out, _INDEX, comm) as draft:
        on_root(comm, write)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | str | None)


def _telling(points: Sequence[Point]) -> list[str]:
    """The quantities, those that change most coming first, and one of each kind before a second of any.

    A change is measured against the largest value of its kind, such as all fluxes or all probed pressures,
    so that noise about zero does not count. A lone tiny number is taken for a residual.
    """
    kinds: dict[tuple[str, ...], dict[str, list[float]]] = {}
    for point in points:
        for name, value in point.quantities().items():
            if isinstance(value, float) and name not in point.values:
                first, *rest = name.partition("[")[0].split(".")
                kinds.setdefault((first, *rest[1:]), {}).setdefault(name, []).append(value)
    order = {}
    for kind in kinds.values():
        scale = max(abs(value) for values in kind.values() for value in values)
        if scale > (1e-7 if len(kind) == 1 and "." not in next(iter(kind)) else 0.0):
            change = {name: round((max(values) - min(values)) / scale, 3) for name, values in kind.items()}
            for place, name in enumerate(sorted(kind, key=lambda name: -change[name])):
                order[name] = (change[name] == 0, place, -round(change[name], 1))
    return sorted(order, key=lambda name: order[name])


def _plot(path: Path, title: str, rows: list[dict[str, Any]], keys: list[str], columns: list[str]) -> None:
    """The first numeric key runs along the x axis, and each combination of the others is a line."""
    across = next((key for key in keys if all(_is_number(row[key]) for row in rows)), keys[0])
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        lines.setdefault(", ".join(f"{key} = {show(row[key])}" for key in keys if key != across), []).append(
            row
        )
    wide = 2 if len(columns) == 4 else min(3, len(columns))
    high = math.ceil(len(columns) / wide)
    with saved_figure(path, (3.7 * wide + 1.2, 2.9 * high + 0.3), layout="constrained") as figure:
        figure.suptitle(title, weight="bold")
        for index, column in enumerate(columns, 1):
            axes = figure.add_subplot(high, wide, index)
            _plot_column(axes, lines, across, column)
        if len(lines) > 1:
            figure.legend(axes.lines[:20], list(lines)[:20], loc="outside right center")


def _plot_column(axes: Axes, lines: dict[str, list[dict[str, Any]]], across: str, column: str) -> None:
    numeric = all(_is_number(row[across]) for rows in lines.values() for row in rows)
    xs: list[Any] = []
    ys: list[float] = []
    for index, rows in enumerate(lines.values()):
        rows = sorted(rows, key=lambda row: row[across]) if numeric else rows
        x = [row[across] if numeric else show(row[across]) for row in rows]
        y = [row[column] if _is_number(row.get(column)) else math.nan for row in rows]
        axes.plot(x, y, marker="os^"[index // 10 % 3], linestyle="-" if numeric else "")
        xs += x
        ys += filter(math.isfinite, y)
    if numeric and min(xs) > 0 and max(xs) >= 4 * min(xs):
        axes.set_xscale("log")
        label_plainly(axes.xaxis)
    if numeric and len(set(xs)) <= 8:
        axes.set_xticks(sorted(set(xs)), [f"{x:g}" for x in sorted(set(xs))])
    if ys and min(ys) > 0 and max(ys) >= 10 * min(ys):
        axes.set_yscale("log")
        label_plainly(axes.yaxis)
    elif column in ("iterations", "seconds"):
        axes.set_ylim(0, 1.1 * max(ys, default=0) or 1)
    axes.set(xlabel=across, title=column)
    axes.grid()

"""sweep.png: some columns of the table against the swept values."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.output.plotting import label_plainly, saved_figure
from app.terminal import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_columns(
    path: Path, title: str, rows: list[dict[str, Any]], keys: list[str], columns: list[str]
) -> None:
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


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)

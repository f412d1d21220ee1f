"""The runs of a sweep side by side: a table, a CSV file and a plot."""

import json
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.case_errors import suggest
from app.closing import quantities_of
from app.failures import BAD_INPUT, NOT_CONVERGED, Failure
from app.output.publish import listing, publishing
from app.output.tables import flatten, write_csv, write_json
from app.sweep.plot import plot_columns
from meshes.collective import on_root

_INDEX = "sweep.json"
_SOLVING = ("assemble", "setup", "solve", "estimate", "refine")
_DOUBTS = re.compile(r"mass_balance$|(^|\.)(error_estimate|adaptation)\.")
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
            "seconds": round(sum(self.summary["seconds"].get(stage, 0.0) for stage in _SOLVING), 4),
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
            plot_columns(draft / "sweep.png", command, rows, list(points[0].values), chosen)
        runs = [row | {"error": p.failure and p.failure.message} for row, p in zip(rows, points, strict=True)]
        write_json(
            draft / _INDEX, {"format": 1, "problem": command, "files": listing(draft, _INDEX), "runs": runs}
        )

    with publishing(out, _INDEX, comm) as draft:
        on_root(comm, write)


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
            if isinstance(value, float) and name not in point.values and not _DOUBTS.search(name):
                kinds.setdefault(_kind(name), {}).setdefault(name, []).append(value)
    order = {}
    for kind in kinds.values():
        scale = max(abs(value) for values in kind.values() for value in values)
        if scale > (1e-7 if len(kind) == 1 and "." not in next(iter(kind)) else 0.0):
            change = {name: round((max(values) - min(values)) / scale, 3) for name, values in kind.items()}
            for place, name in enumerate(sorted(kind, key=lambda name: -change[name])):
                order[name] = (change[name] == 0, place, -round(change[name], 1))
    return sorted(order, key=lambda name: order[name])


def _kind(column: str) -> tuple[str, ...]:
    """A column's name without its component, and without its probe or its entry in a table."""
    *tables, last = column.partition("[")[0].split(".")
    return ("probes", last) if tables[:1] == ["probes"] else tuple(tables) or (last,)

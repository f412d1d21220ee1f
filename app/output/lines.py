"""The fields along a case's lines, as CSV files and as plots."""

import logging
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from app.output.plotting import Plot, draw_plot, saved_figure
from app.output.sampling import Reals
from app.output.tables import write_csv
from app.output.xdmf import REGION
from meshes.names import fold
from problems.toolkit.case.result import Fields, Grid
from problems.toolkit.case.settings import Line
from problems.toolkit.fem.lines import LinePoints, locate_lines

_MOST_TIMES, _MOST_ROWS, _MOST_COLUMNS = 6, 12, 6

_log = logging.getLogger(__name__)


class Profiles:
    """The fields of a result's first grid along each line, in every frame."""

    def __init__(self, lines: Mapping[str, Line]) -> None:
        self._lines = lines
        self._grid: Grid | None = None
        self._points: dict[str, LinePoints] = {}
        self._times: list[float | None] = []
        self._values: dict[str, dict[str, list[Reals]]] = {name: {} for name in lines}

    def record(self, stem: str, grid: Grid, time: float | None, fields: Fields) -> None:
        """Collective on the grid's mesh."""
        if self._grid is None:
            self._grid, self._points = grid, locate_lines(grid.mesh, self._lines)
        if grid is not self._grid:
            return
        self._times.append(time)
        for name, points in self._points.items():
            for field in (field for field in fields if field != REGION):
                values = points(fields[field])
                if grid.mesh.comm.rank == 0:
                    self._values[name].setdefault(field, []).append(values)

    def write(self, folder: Path, taken: Collection[str]) -> None:
        """Write NAME.csv for each line, and lines.png. ``taken`` holds the stems of the other CSV files."""
        stems = set(map(fold, taken))
        for name in self._points:
            stem = name
            while fold(stem) in stems or (stem != name and fold(stem) in map(fold, self._lines)):
                stem = f"line_{stem}"
            if stem != name:
                _log.warning("%s.csv is one of the run's own files, so that line is in %s.csv.", name, stem)
            stems.add(fold(stem))
            columns = self._columns(name)
            write_csv(folder / f"{stem}.csv", list(columns), np.column_stack(list(columns.values())))
        if self._points:
            _draw(folder / "lines.png", [row[:_MOST_COLUMNS] for row in self.plots()[:_MOST_ROWS]])

    def plots(self) -> list[list[Plot]]:
        """For each line, a plot of each field. One that changes shows a few times, component by component."""
        return [list(self._plots(name)) for name in self._points]

    def _columns(self, name: str) -> dict[str, Reals]:
        line, frames = self._points[name], len(self._times)
        places = {"distance": line.distances, **dict(zip("xyz", line.points.T, strict=False))}
        columns = {key: np.tile(values, frames) for key, values in places.items()}
        if self._times[0] is not None:
            columns["t"] = np.repeat(np.array(self._times), len(line.points))
        for field, values in self._values[name].items():
            columns |= _components(field, np.concatenate(values), line.points.shape[1])
        return columns

    def _plots(self, name: str) -> Iterator[Plot]:
        line, last = self._points[name], len(self._times) - 1
        shown = sorted(set(np.linspace(0, last, _MOST_TIMES).round().astype(int).tolist()))
        for field, values in self._values[name].items():
            parts = [_components(field, values[index], line.points.shape[1]) for index in shown]
            if all(np.array_equal(frame, values[0], equal_nan=True) for frame in values):
                yield Plot(f"{name}: {field}", "distance", line.distances, parts[0])
                continue
            for key in parts[0]:
                series = {f"t = {self._times[i]:.5g}": p[key] for i, p in zip(shown, parts, strict=True)}
                yield Plot(f"{name}: {key}", "distance", line.distances, series)


def component_names(count: int, dim: int) -> list[str]:
    """x, y, ... for a vector, and xx, xy, ... for a tensor."""
    axes = "xyz"[:dim]
    if count == dim * dim:
        return [first + second for first in axes for second in axes]
    return list("xyz"[:count]) if count <= 3 else [str(index) for index in range(count)]


def _components(field: str, values: Reals, dim: int) -> dict[str, Reals]:
    if values.shape[1] == 1:
        return {field: values[:, 0]}
    names = component_names(values.shape[1], dim)
    return {f"{field}_{name}": column for name, column in zip(names, values.T, strict=True)}


def _draw(path: Path, rows: list[list[Plot]]) -> None:
    columns = max(map(len, rows))
    with saved_figure(path, (4.0 * columns, 2.9 * len(rows)), layout="constrained") as figure:
        for i, row in enumerate(rows):
            for j, plot in enumerate(row):
                axes = figure.add_subplot(len(rows), columns, i * columns + j + 1)
                draw_plot(plot, axes)
                axes.set_xlim(plot.x[0], plot.x[-1])

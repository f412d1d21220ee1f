"""Data at scattered points, of which the nearest holds."""

import re
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.data.source import ROUNDING, Array, Source, show_box, show_point
from meshes.data.spreadsheet import Sheet, read_sheet
from meshes.errors import MeshError
from meshes.names import did_you_mean, fold

_GAPS = 3
"""The points speak for this many of their widest gaps beyond the outermost of them."""

_OTHER_UNITS = 30
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|[/_ ] ?(in )?[\u03bcunmck]?m|[/_ ] ?ft)$")
_AXIS = re.compile(r"(?:pos(?:ition)?[ _.]?)?([xyz])(?:[ _-]?coord\w*)?|points[:_]([012])")


class Points(Source):
    """``values[i]`` holds wherever ``x[i]`` is the nearest point, within the box ``extent``.

    By default that box reaches a little past the points, and is endless along an axis on which they agree.
    """

    def __init__(self, x: Array, values: Array, extent: Array | None = None) -> None:
        self.x, first, same = np.unique(x + 0.0, axis=0, return_index=True, return_inverse=True)
        self.values = values[first]
        if (clash := self.values[same] != values).any():
            i = clash.argmax()
            both = f"{self.values[same[i]]:g} and {values[i]:g}"
            raise MeshError(f"It gives the point {show_point(x[i])} both {both}. Keep one.")
        if extent is None:
            gaps = np.diff(np.sort(self.x, axis=0), axis=0).max(axis=0, initial=0.0)
            margins = np.where(gaps > ROUNDING * abs(x).max(), _GAPS * gaps, np.inf)
            extent = np.array([x.min(axis=0) - margins, x.max(axis=0) + margins])
        self.extent = extent

    def __call__(self, x: Array) -> tuple[Array, NDArray[np.bool_]]:
        # A cell's midpoint may be as near to one point as to another, and rounding must not choose.
        nudge = ROUNDING * np.ptp(self.x, axis=0) * np.sqrt([2, 3, 5])[: x.shape[1]]
        covered = ((self.extent[0] <= x + nudge) & (x - nudge <= self.extent[1])).all(axis=1)
        return self.values[self._tree.query(x + nudge)[1]], covered

    def reach(self) -> str:
        return (
            f"Its points span {show_box(self.x.min(axis=0), self.x.max(axis=0))}. 'scale' in its table "
            "converts their unit, and 'extent' gives the box in which the nearest may hold."
        )

    def check_unit(self, bounds: Array) -> None:
        """Refuse points so far apart that a corner of them would hold on all of a mesh with these bounds."""
        if np.ptp(self.x, axis=0).max() > _OTHER_UNITS * np.ptp(bounds, axis=0).max():
            raise MeshError(
                f"It seems to be in another unit than the mesh, {show_box(*bounds)}. {self.reach()}"
            )

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # Slow to import.

        return KDTree(self.x)


def read_points(path: Path, dim: int, column: str | None) -> tuple[Array, Array]:
    """The coordinates and the values of a table with the columns x, y, z in 3D, and one of values."""
    sheet = read_sheet(path, is_header=lambda names: {"x", "y"} <= set(map(_axis, names)))
    if sheet.names is None:
        if column is not None or sheet.width != dim + 1:
            raise MeshError(
                f"It has {sheet.width} columns, and no row that names them. Put one above the numbers, such "
                f"as {','.join('xyz'[:dim])},{column or 'value'}."
            )
        table = sheet.numbers(range(dim + 1))
        return table[:, :dim], table[:, dim]
    axes = [_axis(name) for name in sheet.names]
    if dim == 3 and "z" not in axes:
        raise MeshError("It has no column z, but the mesh is 3D. Add one; zeros make each point a column.")
    if twice := [axis for axis in "xyz" if axes.count(axis) > 1]:
        raise MeshError(f"It has two columns named {twice[0]}. Keep one.")
    others = {i: name for i, name in enumerate(sheet.names) if axes[i] is None and sheet.has_numbers(i)}
    table = sheet.numbers(
        [*(axes.index(axis) for axis in "xyz" if axis in axes), _chosen(sheet, others, column)]
    )
    if dim == 2 and "z" in axes and np.ptp(table[:, 2]):
        raise MeshError("Its points differ in z, but the mesh is 2D. Remove the column z, or rename it.")
    return table[:, :dim], table[:, -1]


def _chosen(sheet: Sheet, others: dict[int, str], column: str | None) -> int:
    """The column of values. One without a name, such as an index of rows, counts only if it is alone."""
    named = {i: name for i, name in others.items() if name} or others
    if column is not None:
        named = {i: name for i, name in named.items() if fold(column) in (fold(name), _bare(name))}
    if len(named) == 1:
        return next(iter(named))
    if not others:
        raise MeshError(f"It has no column of numbers beside the coordinates, in lines {sheet.span}.")
    known = ", ".join(f"'{name}'" for name in others.values())
    if column is None or named:
        raise MeshError(f"It has several columns of values: {known}. Name one as 'column'.")
    raise MeshError(f"It has no column '{column}'.{did_you_mean(column, others.values())} It has: {known}.")


def _bare(name: str) -> str:
    """A heading without its unit."""
    return _UNIT.sub("", fold(name).lstrip("#% "))


def _axis(name: str) -> str | None:
    match = _AXIS.fullmatch(_bare(name))
    return match and (match[1] or "xyz"[int(match[2])])

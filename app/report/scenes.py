"""A result's grids, frame by frame, as the data of the report's field view."""

import base64
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from app.output.lines import component_names
from app.output.raster import choose_plane
from app.output.sampling import Reals
from app.output.xdmf import REGION
from app.report.sketch import Sketch
from meshes.arrays import Indices
from problems.toolkit.case.result import Fields, Grid

FIELD_BYTES = 6_500_000
"""For all grids, before base64. With the plotting library and the curves, that makes 15 MB."""

_SHARE_OF_OTHERS = 0.2
_FRAMES_PLANNED = 10


def packed(array: NDArray, dtype: DTypeLike) -> dict[str, str]:
    """An array as the page's ``unpack`` reads it."""
    dtype = np.dtype(dtype).newbyteorder("<")
    return {"type": dtype.name, "data": base64.b64encode(array.astype(dtype).tobytes()).decode()}


class Scenes:
    """One scene for each of a result's ``grids``, of which the first gets most of the room."""

    def __init__(self, grids: int, budget: float = FIELD_BYTES) -> None:
        others = budget * _SHARE_OF_OTHERS if grids > 1 else 0
        self._budgets = iter([budget - others] + [others / max(1, grids - 1)] * (grids - 1))
        self._scenes: dict[str, _Scene] = {}

    def record(self, stem: str, grid: Grid, time: float | None, fields: Fields) -> None:
        """Collective on the grid's mesh."""
        if not grid.mesh.topology.index_map(grid.mesh.topology.dim).size_global or set(fields) <= {REGION}:
            return
        if stem not in self._scenes:
            self._scenes[stem] = _Scene(grid, fields, next(self._budgets), in_time=time is not None)
        self._scenes[stem].record(time, fields)

    def data(self) -> list[dict[str, Any]]:
        """The scenes as JSON's types. Only the first rank has them."""
        return [{"name": stem, **scene.data()} for stem, scene in self._scenes.items()]


@dataclass(frozen=True, eq=False)
class _Values:
    """A field at the nodes. Single precision would drown a small change on a high level, such as 60 bar."""

    levels: Reals
    changes: NDArray[np.float32]

    @classmethod
    def of(cls, values: Reals, regions: Indices, count: int) -> "_Values":
        """A region's level is its value nearest to zero, so that small values keep their digits too."""
        levels = np.zeros((count, values.shape[1]))
        for region in range(count):
            if len(inside := np.nan_to_num(values[regions == region])):
                levels[region] = np.clip(0.0, inside.min(axis=0), inside.max(axis=0))
        return cls(levels, (values - levels[regions]).astype(np.float32))


@dataclass(frozen=True)
class _Frame:
    number: int
    time: float | None
    fields: dict[str, _Values]


class _Scene:
    """When the frames outgrow the budget, every other one goes. The first and the last always stay."""

    def __init__(self, grid: Grid, fields: Fields, budget: float, *, in_time: bool) -> None:
        self._grid, self._budget = grid, budget
        self._widths = {name: f.function_space.value_size for name, f in fields.items() if name != REGION}
        node_bytes = 4 * sum(self._widths.values()) * (_FRAMES_PLANNED if in_time else 1)
        self._sketch = Sketch(grid.mesh, fields, budget, node_bytes)
        self._slice = choose_plane(grid.mesh, fields).normal if grid.mesh.topology.dim == 3 else 2
        self._digests: dict[str, bytes] = {}
        self._frames: list[_Frame] = []
        self._count, self._stride = 0, 1

    def record(self, time: float | None, fields: Fields) -> None:
        comm, sketch = self._grid.mesh.comm, self._sketch
        values = dict(self._frames[-1].fields) if self._frames else {}
        for name in self._widths:
            digest = b"" if time is None else hashlib.blake2b(fields[name].x.array.data).digest()
            if comm.allreduce(self._digests.get(name) != digest):
                self._digests[name], sampled = digest, sketch.values(fields[name])
                if comm.rank == 0:
                    values[name] = _Values.of(sampled, sketch.simplices.node_regions, len(sketch.regions))
        if comm.rank == 0:
            self._keep(_Frame(self._count, time, values))
        self._count += 1

    def _keep(self, latest: _Frame) -> None:
        room = self._budget - self._sketch.simplices.size(0)
        earlier = self._frames
        while True:
            self._frames = [*(frame for frame in earlier if frame.number % self._stride == 0), latest]
            size = sum(v.changes.nbytes + v.levels.nbytes + 100 for v in self._distinct())
            if size <= room or len(self._frames) <= 2:
                return
            self._stride *= 2

    def _distinct(self) -> list[_Values]:
        return list(dict.fromkeys(values for frame in self._frames for values in frame.fields.values()))

    def data(self) -> dict[str, Any]:
        sketch, simplices, distinct = self._sketch, self._sketch.simplices, self._distinct()
        positions = {values: position for position, values in enumerate(distinct)}
        origin, dim = simplices.points.min(axis=0), simplices.points.shape[1]
        index = np.uint16 if len(simplices.node_points) <= 2**16 else np.uint32
        return {
            "dim": dim,
            "corners": simplices.cells.shape[1],
            "slice": self._slice,
            "origin": origin.tolist(),
            "points": packed(simplices.points - origin, np.float32),
            "cells": packed(simplices.cells, index),
            "nodePoints": packed(simplices.node_points, index),
            "nodeRegions": packed(simplices.node_regions, np.uint8),
            "regions": ["" if n is None else self._grid.regions.get(n, str(n)) for n in sketch.regions],
            "times": [frame.time for frame in self._frames],
            "fields": [
                {
                    "name": name,
                    "components": component_names(width, dim) if width > 1 else [""],
                    "frames": [positions[frame.fields[name]] for frame in self._frames],
                }
                for name, width in self._widths.items()
            ],
            "values": [
                {"levels": packed(v.levels, np.float64), "changes": packed(v.changes, np.float32)}
                for v in distinct
            ],
            "note": self._note(),
        }

    def _note(self) -> str:
        sketch, changes = self._sketch, []
        if (kept := len(sketch.simplices.cells)) < sketch.total:
            changes.append(f"it is drawn on {kept:,} cells in place of {sketch.total:,}")
        if not sketch.keeps_jumps:
            changes.append("jumps between the cells of a region are averaged")
        if len(self._frames) < self._count:
            changes.append(f"it has {len(self._frames)} of the {self._count:,} saved steps")
        if not changes:
            return ""
        return f"To keep this file small, {', and '.join(changes)}. The XDMF file has the whole result."

"""Uniform simplex grids. Each rank builds only its own block."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import WHOLE_MESH, Indices, Members, MeshArrays
from meshes.builtin.catalogue import Geometry

type _Side = tuple[int, int]
"""An axis, and 0 for its lower end or 1 for its upper end."""


@dataclass(frozen=True)
class _Layout:
    """The grid lines of each axis, the sides of each boundary, and which box centres are porous."""

    lines: Sequence[NDArray[np.float64]]
    boundaries: Mapping[str, Sequence[_Side]]
    porous: Callable[[NDArray[np.float64]], NDArray[np.bool_]] | None = None


def grid_arrays(comm: MPI.Intracomm, geometry: Geometry) -> MeshArrays:
    """This rank's share of a structured geometry."""
    layout = {"inclusion": _inclusion, "channel": _channel}.get(geometry.name, _box)(geometry)
    dim, crossed = geometry.dim, geometry.name == "crossed_box"
    shape = tuple(len(lines) - 1 for lines in layout.lines)
    boxes = _own_boxes(comm, shape)
    corners = _CROSSED if crossed else _around_diagonal(dim)
    strides = np.array([math.prod(n + 1 for n in shape[axis + 1 :]) for axis in range(dim)])
    cells = (strides @ boxes)[:, None, None] + corners.astype(np.int64) @ strides
    point_sets = [layout.lines]
    centres = [(lines[1:] + lines[:-1]) / 2 for lines in layout.lines]
    if crossed:
        cells[:, :, 2] = (math.prod(n + 1 for n in shape) + np.ravel_multi_index(tuple(boxes), shape))[
            :, None
        ]
        point_sets.append(centres)

    boundaries = tuple(
        Members(number, name, np.concatenate([_facets_on(side, boxes, shape, corners) for side in sides]))
        for number, (name, sides) in enumerate(layout.boundaries.items(), start=1)
    )
    regions: tuple[Members, ...] = (Members(1, WHOLE_MESH, np.arange(len(corners) * boxes.shape[1])),)
    if layout.porous:
        x = np.array([along[index] for along, index in zip(centres, boxes, strict=True)])
        porous = np.repeat(layout.porous(x), len(corners))
        regions = (Members(1, "fluid", np.flatnonzero(~porous)), Members(2, "porous", np.flatnonzero(porous)))
    return MeshArrays(_own_points(comm, point_sets), cells.reshape(-1, dim + 1), regions, boundaries)


def _box(geometry: Geometry) -> _Layout:
    density = geometry.n / geometry.size[-1] if geometry.name == "strip" else geometry.n
    names = ["left", "right", *(["front", "back"] if geometry.dim == 3 else []), "bottom", "top"]
    lines = [_lines((0, side), _counts([side], density)) for side in geometry.size]
    return _Layout(lines, {name: [divmod(i, 2)] for i, name in enumerate(names)})


def _inclusion(geometry: Geometry) -> _Layout:
    outer = max(1, round(geometry.n / 4))
    lines = _lines((0, 0.25, 0.75, 1), (outer, max(1, geometry.n - 2 * outer), outer))
    walls = [(axis, end) for axis in range(1, geometry.dim) for end in (0, 1)]
    return _Layout(
        [lines] * geometry.dim,
        {"inlet": [(0, 0)], "outlet": [(0, 1)], "walls": walls},
        lambda x: (abs(x - 0.5) < 0.25).all(axis=0),
    )


def _channel(geometry: Geometry) -> _Layout:
    length, depth, height, *width = geometry.size
    breaks = [(0, length), (-depth, 0, height), *((0, side) for side in width)]
    boundaries = {"inlet": [(0, 0)], "outlet": [(0, 1)], "lid": [(1, 1)], "bottom": [(1, 0)]}
    if width:
        boundaries["sides"] = [(2, 0), (2, 1)]
    lines = [
        _lines(ends, _counts([b - a for a, b in itertools.pairwise(ends)], geometry.n)) for ends in breaks
    ]
    return _Layout(lines, boundaries, lambda x: x[1] < 0)


def _counts(lengths: Sequence[float], density: float) -> list[int]:
    return [max(1, round(length * density)) for length in lengths]


def _lines(breaks: Sequence[float], counts: Sequence[int]) -> NDArray[np.float64]:
    pieces = zip(itertools.pairwise(breaks), counts, strict=True)
    return np.concatenate([*(np.linspace(a, b, n, endpoint=False) for (a, b), n in pieces), breaks[-1:]])


_CROSSED = np.array(
    [[a, b, (0.5, 0.5)] for a, b in itertools.pairwise([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])]
)


def _around_diagonal(dim: int) -> NDArray[np.float64]:
    """The corners of the unit box's simplices: one for each way along its edges from 0 to (1, ..., 1)."""
    steps = np.eye(dim)[list(itertools.permutations(range(dim)))]
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))


def _facets_on(side: _Side, boxes: Indices, shape: tuple[int, ...], corners: NDArray[np.float64]) -> Indices:
    axis, end = side
    off_side = corners[:, :, axis] != end
    slots = np.flatnonzero(off_side & (off_side.sum(axis=1, keepdims=True) == 1))
    return (np.flatnonzero(boxes[axis] == end * (shape[axis] - 1))[:, None] * off_side.size + slots).ravel()


def _share(count: int, part: int, parts: int) -> tuple[int, int]:
    return count * part // parts, count * (part + 1) // parts


def _own_boxes(comm: MPI.Intracomm, shape: tuple[int, ...]) -> Indices:
    """The indices of this rank's boxes, one column each: a compact block, equal in size to within one box."""
    parts = [1] * len(shape)
    for factor in _prime_factors(comm.size):
        parts[max(range(len(shape)), key=lambda axis: shape[axis] / parts[axis])] *= factor
    place = np.unravel_index(comm.rank, parts)
    first, *others = sorted(range(len(shape)), key=lambda axis: -parts[axis])
    slab = np.arange(*_share(math.prod(shape), int(place[first]), parts[first]))
    axes = [first, *others]
    boxes = np.array(np.unravel_index(slab, [shape[axis] for axis in axes]))[np.argsort(axes)]
    for axis in others:
        if parts[axis] > 1:
            chosen = slice(*_share(boxes.shape[1], int(place[axis]), parts[axis]))
            boxes = boxes[:, np.sort(np.argsort(boxes[axis], kind="stable")[chosen])]
    return boxes


def _prime_factors(number: int) -> list[int]:
    """Largest first."""
    least = next((p for p in range(2, number + 1) if number % p == 0), None)
    return [*_prime_factors(number // least), least] if least else []


def _own_points(
    comm: MPI.Intracomm, lattices: Sequence[Sequence[NDArray[np.float64]]]
) -> NDArray[np.float64]:
    """This rank's range of the points of some lattices, which are numbered one after another."""
    shapes = [tuple(map(len, lattice)) for lattice in lattices]
    start, stop = _share(sum(map(math.prod, shapes)), comm.rank, comm.size)
    points = []
    for lattice, shape in zip(lattices, shapes, strict=True):
        count = math.prod(shape)
        indices = np.unravel_index(np.arange(max(start, 0), min(stop, count)), shape)
        points.append(np.column_stack([lines[index] for lines, index in zip(lattice, indices, strict=True)]))
        start, stop = start - count, stop - count
    return np.concatenate(points)

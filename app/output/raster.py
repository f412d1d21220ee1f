"""Fields on a grid of pixels: the whole of a 2D mesh, or a slice through a 3D one.

Each rank finds the pixels in its own cells, so what reaches the first rank has the size of a picture.
"""

import math
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from app.output.sampling import Cells, Reals, Sampler, owned_cells, subdivide
from app.output.xdmf import REGION
from meshes.arrays import Indices, ranges
from meshes.domain import bounding_box
from problems.toolkit.case.result import Fields

type Image = NDArray[np.float64]

_PIXELS = 230_000
_MOST_STRETCH = 8.0
_MOST_SIMPLICES = 20_000
_POINTS_PER_PATCH = 4_000
# Off the middle by a hair, so that the slice of a uniform grid does not lie in its facets.
_CUT = 0.5 + 1e-5 * math.pi


@dataclass(frozen=True)
class Plane:
    """The part of space that is drawn: two axes across a bounding box, and in 3D a cut along the third."""

    bounds: Reals
    axes: tuple[int, int] = (0, 1)
    normal: int | None = None

    @property
    def position(self) -> float:
        lower, upper = self.bounds[:, self.normal or 0]
        return float(lower + _CUT * (upper - lower))

    @property
    def extent(self) -> tuple[float, float, float, float]:
        (left, bottom), (right, top) = self.bounds[:, self.axes].tolist()
        return left, right, bottom, top

    @property
    def aspect(self) -> float:
        """Width over height as drawn. A very slender domain is stretched."""
        left, right, bottom, top = self.extent
        return min(max((right - left) / (top - bottom), 1 / _MOST_STRETCH), _MOST_STRETCH)

    @property
    def shape(self) -> tuple[int, int]:
        return round(math.sqrt(_PIXELS / self.aspect)), round(math.sqrt(_PIXELS * self.aspect))

    def cells(self, mesh: Mesh) -> Cells:
        """The owned cells that the plane meets."""
        cells = owned_cells(mesh)
        if self.normal is None:
            return cells
        above = (mesh.geometry.x[:, self.normal] > self.position)[mesh.geometry.dofmaps[0][: len(cells)]]
        return cells[above.any(axis=1) & ~above.all(axis=1)]


def choose_plane(mesh: Mesh, fields: Fields) -> Plane:
    """In 3D, the middle plane that shows most regions, then most variation of the first field. Collective."""
    bounds = bounding_box(mesh)
    if mesh.topology.dim == 2:
        return Plane(bounds)
    centres = Sampler(mesh, basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True))

    def interest(plane: Plane) -> tuple[int, float]:
        cells = plane.cells(mesh)
        values = centres.values(next(iter(fields.values())), cells)[:, 0]
        values = values[:, plane.axes] if values.shape[1] == 3 else values
        regions = (
            np.unique(centres.values(fields[REGION], cells).round()).tolist() if REGION in fields else []
        )
        count, total, squares = map(mesh.comm.allreduce, (len(cells), values.sum(axis=0), (values**2).sum()))
        return len(set(mesh.comm.allreduce(regions))), float(squares - total @ total / max(count, 1))

    planes = [Plane(bounds, (0, 1), 2), Plane(bounds, (0, 2), 1), Plane(bounds, (1, 2), 0)]
    return planes[mesh.comm.bcast(max(range(3), key=lambda index: interest(planes[index])))]


@dataclass(frozen=True)
class _Patch:
    """Some cells, and each pixel in them as a weighted mean of their sample points."""

    cells: Cells
    pixels: NDArray[np.int32]
    points: NDArray[np.int32]
    weights: NDArray[np.float32]

    def colours(self, values: Reals) -> Image:
        # The weights are in single precision, so they apply only to the changes within a simplex. Neither a
        # small change on a high level nor a slow flow beside a fast one is then lost.
        corners = values.reshape(-1, values.shape[-1]).take(self.points.T, axis=0)
        return corners[0] + np.einsum("kpc,pk->pc", corners[1:] - corners[0], self.weights[:, 1:])


class Raster:
    """The pixels of a plane that lie in this rank's cells. Collective.

    Large cells are cut into small straight simplices, on which a field of any degree looks linear.
    """

    def __init__(self, mesh: Mesh, plane: Plane) -> None:
        self.plane, self._comm = plane, mesh.comm
        cells, dim = plane.cells(mesh), mesh.topology.dim
        is_simplex = len(basix.geometry(mesh.basix_cell())) == dim + 1
        pieces = max(1, mesh.comm.allreduce(len(cells))) * (1 if is_simplex else math.factorial(dim))
        steps = min(12, max(1, int((_MOST_SIMPLICES / pieces) ** (1 / dim))))
        points, self._simplices = subdivide(dim, is_simplex, steps)
        self._sampler = Sampler(mesh, points)
        self._patches = [self._patch(batch) for batch in self._sampler.batches(cells, _POINTS_PER_PATCH)]

    def sample(self, fields: Fields) -> dict[str, list[Reals]]:
        """What ``images`` needs of the fields as they are now. Not collective."""
        return {
            name: [self._sampler.values(function, patch.cells) for patch in self._patches]
            for name, function in fields.items()
        }

    def images(self, samples: dict[str, list[Reals]]) -> dict[str, Image]:
        """On the first rank, arrays of (row, column, component) with NaN outside the mesh. Collective."""
        images = {}
        for name, values in samples.items():
            mine = [
                (patch.pixels, patch.colours(part)) for patch, part in zip(self._patches, values, strict=True)
            ]
            if parts := [part for theirs in self._comm.gather(mine) or () for part in theirs]:
                image = np.full((math.prod(self.plane.shape), parts[0][1].shape[1]), np.nan)
                for pixels, colours in parts:
                    image[pixels] = colours
                images[name] = image.reshape(*self.plane.shape, -1)
        return images

    def _patch(self, cells: Cells) -> _Patch:
        corners = self._in_pixels(self._sampler.coordinates(cells))[:, self._simplices]
        pixels, hit, weights = _scan(corners.reshape(-1, *corners.shape[2:]), self.plane.shape)
        cell, simplex = np.divmod(hit, len(self._simplices))
        used = np.bincount(cell, minlength=len(cells)) > 0
        points = (used.cumsum() - 1)[cell, None] * len(self._sampler.points) + self._simplices[simplex]
        return _Patch(
            cells[used], pixels.astype(np.int32), points.astype(np.int32), weights.astype(np.float32)
        )

    def _in_pixels(self, x: Reals) -> Reals:
        """Column and row, whole at the pixels' centres, and in 3D the height above the plane."""
        plane = self.plane
        lower, upper = plane.bounds[:, plane.axes]
        scale = np.array(plane.shape[::-1]) / (upper - lower)
        flat = (x[..., plane.axes] - lower) * scale - 0.5
        if plane.normal is None:
            return flat
        return np.concatenate([flat, (x[..., [plane.normal]] - plane.position) * scale[0]], axis=-1)


def _scan(corners: Reals, shape: tuple[int, int]) -> tuple[Indices, Indices, Reals]:
    """The pixels inside the simplices: each one's index, its simplex and its barycentric coordinates."""
    slack = 1e-7
    lower, upper = corners.min(axis=1) - slack, corners.max(axis=1) + slack
    (kept,) = (np.ceil(lower) <= upper).all(axis=1).nonzero()
    kept = kept[(lower[kept, 2:] <= 0).all(axis=1) & (upper[kept, 2:] >= 0).all(axis=1)]
    matrices = np.pad(corners[kept], [(0, 0), (0, 0), (0, 1)], constant_values=1.0)
    regular = np.linalg.det(matrices) != 0
    kept, inverse = kept[regular], np.linalg.inv(matrices[regular])
    line, row = _ranges(lower[kept, 1], upper[kept, 1], shape[0])
    # Along a row of pixels the barycentric coordinates are slope * column + offset, and none may be negative.
    slope, offset = inverse[line, 0], inverse[line, 1] * row[:, None] + inverse[line, -1]
    root = -(offset + slack) / np.where(slope == 0, 1e-30, slope)
    first = np.where(slope >= 0, root, -np.inf).max(axis=1)
    last = np.where(slope < 0, root, np.inf).min(axis=1)
    span, column = _ranges(first, last, shape[1])
    return row[span] * shape[1] + column, kept[line[span]], slope[span] * column[:, None] + offset[span]


def _ranges(first: Reals, last: Reals, size: int) -> tuple[Indices, Indices]:
    """The whole numbers of [0, size) in each interval: the interval's index and the number, for each."""
    start = np.ceil(first.clip(0, size)).astype(np.int64)
    counts = (np.floor(last.clip(-1, size - 1)).astype(np.int64) - start + 1).clip(0)
    return np.repeat(np.arange(len(start)), counts), ranges(start, counts)

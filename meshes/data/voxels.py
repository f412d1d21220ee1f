"""Data on a regular lattice of boxes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.data.source import ROUNDING, Array, Source, component_of, require_finite, show_box
from meshes.errors import MeshError

_OVERHANG = 1e-6


class Voxels(Source):
    """``values[i, j, k]`` fills one box of the lattice between the two rows of ``bounds``.

    With a ``component``, the array has one more axis, and that entry of it is taken.
    """

    def __init__(self, values: NDArray[Any], bounds: Array, component: int | None = None) -> None:
        dim, shape = bounds.shape[1], values.shape
        if component is not None and values.ndim == dim + 1:
            values = component_of(values, component)
        elif component is None and shape[dim:] == (1,):
            values = values[..., 0]
        elif component is not None or values.ndim != dim:
            raise MeshError(
                f"Its array has the shape {shape}, but the {dim}D mesh needs one indexed "
                f"[{', '.join('xyz'[:dim])}]. A further, last axis goes with the key 'component'."
            )
        if not values.size:
            raise MeshError(f"Its array has the shape {shape}, and no values.")
        require_finite(values, lambda i: f"the index {list(map(int, np.unravel_index(i, values.shape)))}")
        self.values, self.bounds = values, bounds

    @property
    def sides(self) -> Array:
        """The size of a voxel."""
        return np.ptp(self.bounds, axis=0) / self.values.shape

    @property
    def seems_transposed(self) -> bool:
        """Whether the voxels are no cubes, but would be if the axes were in the order of an image."""
        reverse = np.ptp(self.bounds, axis=0) / self.values.shape[::-1]
        return min(self.values.shape) > 1 and np.ptp(np.log(reverse)) < 0.01 < np.ptp(np.log(self.sides))

    def __call__(self, x: Array) -> tuple[Array, NDArray[np.bool_]]:
        indices, covered = self.indices(x)
        return self.values[tuple(indices.T)].astype(np.float64), covered

    def indices(self, x: Array) -> tuple[Indices, NDArray[np.bool_]]:
        """The voxel nearest to each point, and whether the point is in the lattice."""
        # Many a cell's midpoint lies between two voxels, and rounding must not choose.
        place = (x - self.bounds[0]) / self.sides + ROUNDING
        shape = np.array(self.values.shape)
        covered = (abs(place / shape - 0.5) <= 0.5 + _OVERHANG).all(axis=1)
        return place.clip(0, shape - 1).astype(np.int64), covered

    def reach(self) -> str:
        return f"Its voxels fill {show_box(*self.bounds)}; 'extent' sets that, in scaled coordinates."

    def layers(self) -> Iterator[Indices]:
        """For each axis, the number of each slice's layer. Neighbouring slices that are equal share one."""
        for axis in range(self.values.ndim):
            slices = np.moveaxis(self.values, axis, 0)
            yield np.r_[0, np.cumsum((slices[1:] != slices[:-1]).any(axis=tuple(range(1, slices.ndim))))]

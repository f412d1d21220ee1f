"""Data on the cells or the points of a mesh file, which need not be the mesh of the case."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.data.source import ROUNDING, Array, Source, component_of, require_finite, show_box, show_point
from meshes.errors import MeshError
from meshes.formats.damage import damage_reported
from meshes.formats.files import read_elements
from meshes.preparation.elements import Block, Notes
from meshes.preparation.simplices import parents, split_cells
from meshes.preparation.tidy import plane_axes

_OVERHANG = 0.3
"""Two meshes of one curved wall differ. A point counts as covered up to this many cell heights outside."""

_POINTS_AT_ONCE = 20_000


class MeshField(Source):
    """A value for each straight simplex or, if ``continuous``, for each point and linear in between."""

    def __init__(self, points: Array, cells: Indices, values: Array, *, continuous: bool) -> None:
        self.points, self.cells, self.values, self.continuous = points, cells, values, continuous

    def __call__(self, x: Array) -> tuple[Array, NDArray[np.bool_]]:
        cells, weights = self._locate(x)
        covered = weights.min(axis=1) >= -_OVERHANG
        if not self.continuous:
            return self.values[cells], covered
        weights = np.where(weights > ROUNDING, weights, 0.0)
        return (weights * self.values[self.cells[cells]]).sum(axis=1) / weights.sum(axis=1), covered

    def reach(self) -> str:
        return (
            f"Its cells lie within {show_box(self.points.min(axis=0), self.points.max(axis=0))}; 'scale' in "
            "its table converts their unit."
        )

    def _locate(self, x: Array) -> tuple[Indices, Array]:
        """The cell that holds each point, or that it is least outside of, and its barycentric coordinates.

        Of several cells that hold it, the first in the file is taken, unless the values are continuous.
        """
        cells = self._centres.query(x)[1].astype(np.int64)
        weights = self._weights(cells, x)
        doubtful = weights.min(axis=1) < (-ROUNDING if self.continuous else ROUNDING)
        for rows, candidates in self._candidates(x, np.flatnonzero(doubtful)):
            found = self._weights(candidates, x[rows])
            order = np.lexsort((candidates, np.maximum(-found.min(axis=1), ROUNDING), rows))
            best = order[np.unique(rows[order], return_index=True)[1]]
            cells[rows[best]], weights[rows[best]] = candidates[best], found[best]
        return cells, weights

    def _candidates(self, x: Array, rows: Indices) -> Iterator[tuple[Indices, Indices]]:
        """Pairs of a point and a cell whose bounding box holds it. Among thin cells, nearness misleads."""
        from dolfinx import geometry

        for start in range(0, len(rows), _POINTS_AT_ONCE):
            chosen, (tree, original) = rows[start : start + _POINTS_AT_ONCE], self._boxes
            hits = geometry.compute_collisions_points(tree, np.pad(x[chosen], ((0, 0), (0, 3 - x.shape[1]))))
            yield np.repeat(chosen, np.diff(hits.offsets)), original[hits.array]

    def _weights(self, cells: Indices, x: Array) -> Array:
        corners = self.points[self.cells[cells]]
        sides = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        local = np.linalg.solve(sides, (x - corners[:, 0])[:, :, None])[:, :, 0]
        return np.column_stack([1 - local.sum(axis=1), local])

    @cached_property
    def _centres(self) -> Any:
        from scipy.spatial import KDTree  # Slow to import.

        return KDTree(self.points[self.cells].mean(axis=1), balanced_tree=False)

    @cached_property
    def _boxes(self) -> tuple[Any, Indices]:
        """DOLFINx's tree of bounding boxes, and the row of ``cells`` for each of its cells."""
        import basix.ufl
        import ufl
        from dolfinx import geometry, mesh

        dim = self.points.shape[1]
        element = basix.ufl.element("Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
        whole = mesh.create_mesh(MPI.COMM_SELF, self.cells, ufl.Mesh(element), self.points)
        tree = geometry.bb_tree(whole, dim, padding=1e-12 * abs(self.points).max())
        return tree, np.array(whole.topology.original_cell_index)


def read_field(path: Path, name: str | None, component: int | None, dim: int, scale: float) -> MeshField:
    """A field of a mesh file, which may go unnamed if the file has no other."""
    elements = read_elements(path, Notes())
    if name is None and len(elements.fields) != 1:
        raise MeshError(f"Name one of its fields as 'field'. It has: {', '.join(elements.fields) or 'none'}.")
    name = name or next(iter(elements.fields))
    field = elements.field(name)
    if elements.dim != dim or field.dim not in (0, dim):
        raise MeshError(
            f"Its field '{name}' lies on {field.dim or elements.dim}D cells, and the mesh is {dim}D."
        )
    with damage_reported(path):
        count = sum(len(block.nodes) for block in field.cells) or len(elements.points)
        values = component_of(field.read().reshape(count, -1), component).astype(np.float64)

    def simplices(block: Block) -> Indices:
        return split_cells(block, elements.points)[0][:, : dim + 1]

    if field.cells:
        parts = [(block, part) for block, part in field.by_block(values) if block.dim == dim]
        cells = np.concatenate([simplices(block) for block, _ in parts])
        values = np.concatenate([part[parents(block)] for block, part in parts])
    else:
        cells = np.concatenate([simplices(block) for block in elements.blocks if block.dim == dim])
    used, inverse = np.unique(cells, return_inverse=True)
    points, cells = scale * elements.points[used], inverse.reshape(cells.shape)
    require_finite(points, lambda i: f"the coordinates of point {used[i // 3]}")
    points = np.ascontiguousarray(points[:, plane_axes(points, Notes())]) if dim == 2 else points

    # A cell may be listed once for each of its groups, and a pinched-out one has no inside.
    kept = np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])
    kept = kept[np.linalg.det(points[cells[kept, 1:]] - points[cells[kept, :1]]) != 0]
    if not len(kept):
        raise MeshError("Its cells have no volume.")
    cells, values = cells[kept], values[kept if field.cells else used]
    require_finite(values, lambda i: show_point(points[cells[i]].mean(axis=0) if field.cells else points[i]))
    return MeshField(points, cells, values, continuous=not field.cells)

"""Elements of any shape as triangles and tetrahedra, with their nodes in Basix's order."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.preparation.elements import Block

EDGES = {2: np.array([(1, 2), (0, 2), (0, 1)]), 3: np.array([(2, 3), (1, 3), (1, 2), (0, 3), (0, 2), (0, 1)])}
"""The ends of each edge of a cell. A second-order cell has its vertices, then a node on each of these."""

_FROM_GMSH = {
    ("triangle", 3): [0, 1, 2],
    ("triangle", 6): [0, 1, 2, 4, 5, 3],
    ("tetrahedron", 4): [0, 1, 2, 3],
    ("tetrahedron", 10): [0, 1, 2, 3, 8, 9, 5, 7, 6, 4],
}
_FACES: dict[tuple[str, int], list[tuple[int, ...]]] = {
    ("hexahedron", 8): [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    ("prism", 6): [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    ("pyramid", 5): [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
}
# The halves of a quadrilateral, for each of its diagonals; node 8 is on the diagonal.
_HALVES = np.array([[(0, 1, 2, 5, 8, 4), (0, 2, 3, 6, 7, 8)], [(1, 2, 3, 6, 8, 5), (1, 3, 0, 7, 4, 8)]])


def with_edge_nodes(vertices: NDArray[np.float64]) -> NDArray[np.float64]:
    """Append the midpoints of the edges to simplices' vertices, which run along the second last axis."""
    return np.concatenate([vertices, vertices[..., EDGES[vertices.shape[-2] - 1], :].mean(axis=-2)], axis=-2)


def split_cells(block: Block, points: NDArray[np.float64]) -> tuple[Indices, NDArray[np.float64]]:
    """The block's cells as simplices, and the points with any new ones at their end."""
    key = (block.shape, block.nodes.shape[1])
    if key in _FROM_GMSH:
        return block.nodes[:, _FROM_GMSH[key]], points
    if key in _FACES:
        return np.concatenate([cones for _, cones in _cones(block.nodes, _FACES[key])]), points
    if key in (("quadrilateral", 4), ("quadrilateral", 8), ("quadrilateral", 9)):
        return _halves(block.nodes, points)
    order = "1 or 2" if block.dim == 2 or block.shape == "tetrahedron" else "1, or use tetrahedra"
    raise MeshError(
        f"It has cells of type {block.shape} with {key[1]} nodes. Set Mesh.ElementOrder to {order}."
    )


def parents(block: Block) -> Indices:
    """For each simplex of ``split_cells``, the row of the block's cell that it comes from."""
    key = (block.shape, block.nodes.shape[1])
    if key in _FACES:
        return np.concatenate([rows for rows, _ in _cones(block.nodes, _FACES[key])])
    return np.repeat(np.arange(len(block.nodes)), 2 if block.shape == "quadrilateral" else 1)


def split_facets(block: Block) -> Indices:
    """The vertices of the simplices that ``split_cells`` makes of these facets."""
    if block.shape == "quadrilateral":
        return np.concatenate(_triangles(block.nodes[:, :4]))
    return block.nodes[:, : block.dim + 1]


def _halves(nodes: Indices, points: NDArray[np.float64]) -> tuple[Indices, NDArray[np.float64]]:
    """Cut along the diagonal that leaves the larger smaller half, which lies inside a concave cell too."""
    x = points[nodes[:, :4]]
    sides = np.roll(x, -1, axis=1) - x
    corners = np.cross(np.roll(sides, 1, axis=1), sides)
    areas = np.einsum("cki,ci->ck", corners, corners.sum(axis=1))
    second = areas[:, [0, 2]].min(axis=1) > areas[:, [1, 3]].min(axis=1) * (1 + 1e-6)
    if nodes.shape[1] > 4:
        # The diagonal bulges as the middle of the cell does, so it is straight where the sides are.
        bulge = (points[nodes[:, 4:8]] - x).sum(axis=1) / 2
        middles = np.where(second[:, None], x[:, 1] + x[:, 3], x[:, 0] + x[:, 2]) / 2 + bulge
        nodes = np.column_stack([nodes[:, :8], len(points) + np.arange(len(nodes))])
        points = np.concatenate([points, middles])
    halves = _HALVES[second.astype(int), :, : 3 if nodes.shape[1] == 4 else 6]
    return np.take_along_axis(nodes[:, None], halves, axis=2).reshape(-1, halves.shape[2]), points


def _triangles(faces: Indices) -> list[Indices]:
    """Cut quadrilaterals through their lowest-numbered vertex, on which the cells on both sides agree."""
    if faces.shape[1] == 3:
        return [faces]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]


def _cones(nodes: Indices, faces: list[tuple[int, ...]]) -> Iterator[tuple[Indices, Indices]]:
    """Join each cell's lowest-numbered vertex to the faces that do not hold it. Yield cells and cones."""
    apex = nodes.min(axis=1)
    for face in faces:
        away = (nodes[:, face] != apex[:, None]).all(axis=1)
        for triangles in _triangles(nodes[away][:, face]):
            yield np.flatnonzero(away), np.column_stack([apex[away], triangles])

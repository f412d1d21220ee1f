"""How far straight cells lie from the curved surfaces that their facets suggest."""

from itertools import combinations

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

type Array = NDArray[np.float64]

_FLAT, _CORNER = 1e-6, np.radians(50)  # a surface bends by an angle between these


def faceting(mesh: Mesh, sides: NDArray[np.int32], shares: Array) -> Array:
    """For each owned cell, the volume between its ``sides`` and a smooth surface, over its own. Collective.

    The sides are (cell, local facet), and the ``shares`` of all that list a facet add up to one. Two facets
    of heights a and b that meet at the angle t along a ridge of length l cut off a b t l / 12. A facet counts
    only if the surface bends at all its vertices, so a single shallow corner is taken to be meant.
    """
    topology, dim, (cells, opposite) = mesh.topology, mesh.topology.dim, sides.T
    owned = topology.index_map(dim).size_local
    if mesh.geometry.cmaps[0].degree > 1:
        return np.zeros(owned)
    topology.create_connectivity(dim, dim - 2)
    others = np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])[opposite]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :dim]
    rows = np.arange(cells.size)[:, None]

    # The gradient of a vertex's hat function points at it from the opposite facet, over one height.
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    depths = 1 / np.linalg.norm(slopes[rows, opposite[:, None]], axis=2)
    normals = slopes[rows, opposite[:, None]] * depths[..., None]
    inward = slopes[rows, others] - normals * (slopes[rows, others] * normals).sum(axis=2, keepdims=True)
    heights = 1 / np.linalg.norm(inward, axis=2)
    inward *= heights[..., None]

    ridges = topology.connectivity(dim, dim - 2).array.reshape(-1, 3 * (dim - 1))
    ridges = ridges[cells[:, None], _ridge_without(dim)[opposite[:, None], others]]
    columns = np.dstack([inward, heights, np.ones_like(heights)]) * shares[:, None, None]
    sums = _add_up(mesh, dim - 2, ridges, columns)
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(sums[..., :dim], axis=2) / 2, 1.0))
    bent = (np.abs(sums[..., -1] - 2) < 0.1) & (angles > _FLAT) & (angles < _CORNER)
    angles *= bent * np.sign((sums[..., :dim] * normals).sum(axis=2))

    vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[cells[:, None], others]
    on_bends = (bent.sum(axis=1, keepdims=True) - bent)[..., None].astype(float)
    curved = (_add_up(mesh, 0, vertices, on_bends) > 0).all(axis=(1, 2))
    # Half of each ridge's volume. A cell's own is l a depth / (dim (dim - 1)), for any ridge of the side.
    beyond = np.minimum(sums[..., dim] - heights, 2 * heights)
    gaps = np.abs((angles * beyond).sum(axis=1)) * dim * (dim - 1) / (24 * depths[:, 0])
    return np.bincount(cells, gaps * curved, owned).astype(float)


def _ridge_without(dim: int) -> NDArray[np.intp]:
    """For two vertices of a cell, the local number of the ridge that has neither."""
    ridges = list(combinations(range(dim + 1), dim - 1))[:: -1 if dim == 3 else 1]
    table = np.zeros((dim + 1, dim + 1), np.intp)
    for number, ridge in enumerate(ridges):
        first, second = np.setdiff1d(np.arange(dim + 1), ridge)
        table[first, second] = table[second, first] = number
    return table


def _add_up(mesh: Mesh, dim: int, entities: NDArray[np.int32], values: Array) -> Array:
    """At each of the entities, the sum of all ranks' values for it."""
    total = la.vector(mesh.topology.index_map(dim), values.shape[-1])
    table = total.array.reshape(-1, values.shape[-1])
    np.add.at(table, entities, values)
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return table[entities]

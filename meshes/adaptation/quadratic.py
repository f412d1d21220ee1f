"""The map of a second-order cell, in barycentric coordinates."""

from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from meshes.preparation.simplices import EDGES

type Array = NDArray[np.float64]


@cache
def lattice(dim: int, steps: int) -> Array:
    """The points of a simplex that divide each edge into so many steps."""
    return np.array([row for row in product(range(steps + 1), repeat=dim + 1) if sum(row) == steps]) / steps


def positions(nodes: Array, at: Array) -> Array:
    """By cell, point and axis: where cells of order 1 or 2 have the points ``at``."""
    dim = at.shape[1] - 1
    curved = nodes.shape[1] > dim + 1
    weights = np.hstack([at * (2 * at - 1), 4 * at[:, EDGES[dim]].prod(axis=2)]) if curved else at
    return nodes[:, :1] + weights @ (nodes - nodes[:, :1])


def slopes(at: Array) -> Array:
    """By point, reference axis and node: the derivatives of the quadratic basis."""
    dim = at.shape[1] - 1
    a, b = EDGES[dim].T
    unit = np.hstack([-np.ones((dim, 1)), np.eye(dim)])
    at = at[:, None]
    return np.concatenate(
        [(4 * at - 1) * unit, 4 * (at[..., a] * unit[:, b] + at[..., b] * unit[:, a])], axis=2
    )


def jacobians(nodes: Array, at: Array) -> Array:
    """By cell, point, reference axis and axis."""
    table = slopes(at)
    flat = table.reshape(-1, table.shape[2]) @ (nodes - nodes[:, :1])
    return flat.reshape(len(nodes), *table.shape[:2], nodes.shape[2])


def determinants(matrices: Array) -> Array:
    """As ``numpy.linalg.det``, which is slow on many small matrices."""
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return (np.cross(matrices[..., 0, :], matrices[..., 1, :]) * matrices[..., 2, :]).sum(axis=-1)


def spans(nodes: Array) -> Array:
    """The edges from the first vertex of each cell to the others."""
    return nodes[:, 1 : nodes.shape[2] + 1] - nodes[:, :1]


def gradients(nodes: Array) -> Array:
    """By cell, vertex and axis: those of the barycentric coordinates, in the cell taken as straight."""
    dim = nodes.shape[2]
    return np.vstack([-np.ones(dim), np.eye(dim)]) @ np.linalg.inv(spans(nodes)).swapaxes(1, 2)

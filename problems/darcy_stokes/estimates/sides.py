"""The velocity and its shear on sides of cells, at points that the two cells of a facet have in common."""

import math
from functools import cache
from itertools import permutations

import basix
import numpy as np

from problems.darcy_stokes.device.spaces import Array, Indices, Spaces


class Sides:
    """Each (cell, local facet) of ``pairs``. Arrays end in (point, side), and have one point if that will do.

    Every cell is renumbered so that the side is its facet 0, with the vertices ascending. So one table serves
    all. ``hats`` has the share of each of a side's ``vertices`` in each point. ``heights`` are the cells',
    above the sides, and ``weights`` integrate over the sides.
    """

    def __init__(self, spaces: Spaces, pairs: Indices) -> None:
        mesh, dim, self.cells = spaces.mesh, spaces.dim, pairs[:, 0]
        self._dim, geometry = dim, mesh.geometry
        others = np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])[pairs[:, 1]]
        vertices = mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[pairs[:, :1], others]
        self.vertices = np.sort(vertices, axis=1).T
        orders = np.column_stack([pairs[:, 1], np.take_along_axis(others, vertices.argsort(axis=1), axis=1)])
        codes = orders @ (dim + 1) ** np.arange(dim + 1)

        self.hats, weights = _rule(dim, spaces.degree)
        self._table, renumbered = _tables(dim, spaces.degree, spaces.degree)
        self._nodes = (renumbered[codes] + pairs[:, :1] * renumbered.shape[1]).T
        self._shapes, renumbered = _tables(dim, geometry.cmaps[0].degree, spaces.degree)
        self._corners, self._x = geometry.dofmaps[0][pairs[:, :1], renumbered[codes]].T, geometry.x[:, :dim].T

        slopes = self._shapes[1:] if spaces.curved else self._shapes[1:, :1]
        corners = self._x[:, self._corners]
        columns = slopes[:, None] @ (corners - corners[:, :1])
        if dim == 2:
            cofactors = columns[::-1, ::-1] * np.array([[1, -1], [-1, 1]])[..., None, None]
        else:
            cofactors = np.array([np.cross(columns[r - 2], columns[r - 1], axis=0) for r in range(3)])
        determinants = (cofactors[0] * columns[0]).sum(axis=0)
        self._inverse = cofactors / determinants
        outward = self._inverse.sum(axis=0)
        self.heights: Array = 1 / np.sqrt((outward**2).sum(axis=0))
        self.normals: Array = outward * self.heights
        self._across = (self._inverse * self.normals).sum(axis=1)
        self.weights: Array = weights[:, None] * np.abs(determinants) / self.heights
        if spaces.revolved:
            self.weights = self.weights * spaces.weight(self.points()).T

    def points(self, inward: float = 0.0) -> Array:
        """By side, point and coordinate. Data that jump at the side are read a little ``inward``."""
        corners = self._x[:, self._corners]
        x = self._shapes[0] @ corners
        return (x + inward * (corners[:, :1] - x)).T

    def along(self, vectors: Array) -> Array:
        """The tangential part."""
        return vectors - self.normals * (vectors * self.normals).sum(axis=0)

    def read(self, nodes: Array) -> tuple[Array, Array]:
        """The velocity and the tangential part of 2 sym(grad u) n. ``nodes`` has a row for each component."""
        values = self._table[:, None] @ nodes[:, self._nodes]
        slopes, normal = values[1:], np.einsum("riqs,iqs->rqs", values[1:], self.normals)
        strain = np.einsum("riqs,rqs->iqs", slopes, self._across)
        return values[0], self.along(strain + np.einsum("riqs,rqs->iqs", self._inverse, normal))

    def spread(self, on_velocity: Array, on_strain: Array, nodes: Array) -> None:
        """Add the transpose of ``read`` to ``nodes``."""
        on_strain = self.along(on_strain)
        normal = np.einsum("riqs,iqs->rqs", self._inverse, on_strain)
        slopes = self._across[:, None] * on_strain + normal[:, None] * self.normals
        loads = self._table[0].T @ on_velocity
        for table, slope in zip(self._table[1:], slopes, strict=True):
            loads += table.T @ slope
        for total, load in zip(nodes, loads, strict=True):
            np.add.at(total, self._nodes.ravel(), load.ravel())


@cache
def _rule(dim: int, degree: int) -> tuple[Array, Array]:
    """Barycentric coordinates on a facet, and weights that integrate the square of a velocity."""
    facet = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(facet, 2 * degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum() / math.factorial(
        dim - 1
    )


@cache
def _tables(dim: int, degree: int, rule: int) -> tuple[Array, Indices]:
    """Lagrange's functions and their slopes on facet 0; and their nodes, for each order of the vertices."""
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    element = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)
    nodes = np.column_stack([1 - element.points.sum(axis=1), element.points])
    renumbered = np.zeros(((dim + 1) ** (dim + 1), len(nodes)), np.int32)
    for order in map(np.array, permutations(range(dim + 1))):
        distances = np.abs(nodes[:, None] - nodes[:, order]).sum(axis=2)
        renumbered[order @ (dim + 1) ** np.arange(dim + 1)] = distances.argmin(axis=1)
    return element.tabulate(1, _rule(dim, rule)[0])[..., 0], renumbered

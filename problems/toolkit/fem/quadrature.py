"""Quadrature points as arrays, for data whose rounding must be looked at before it is integrated."""

from dataclasses import dataclass
from itertools import permutations

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]


def interior_scheme(cell: basix.CellType, degree: int) -> str:
    """The name of a rule with positive weights and no point on the cell's border, where data may jump."""
    return "xiao_gimbutas" if cell == basix.CellType.tetrahedron and degree in (3, 4, 5, 7, 8) else "default"


def cell_rule(cell: basix.CellType, degree: int, pieces: int = 1) -> tuple[Array, Array]:
    """The points and weights of that rule, on a simplex whose edges are each cut into so many pieces."""
    points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType[interior_scheme(cell, degree)])
    dim = points.shape[1]
    # Kuhn's simplices of a grid, as far as they lie in the one where the coordinates descend.
    paths = [np.cumsum(np.eye(dim)[list(order)], axis=0) for order in permutations(range(dim))]
    y = np.array([corner + points @ path for corner in np.ndindex((pieces,) * dim) for path in paths])
    y = y[(np.diff(y[:, 0]) < 0).all(axis=1)].reshape(-1, dim) / pieces
    return -np.diff(y, append=0), np.tile(weights, pieces**dim) / pieces**dim


@dataclass(frozen=True)
class FacetRule:
    """A rule on each facet of the reference cell: ``points[facet, point]``, and weights that sum to one."""

    points: Array
    weights: Array
    normals: Array  # outward, and as long as the facet's area

    @classmethod
    def of_degree(cls, cell: basix.CellType, degree: int) -> "FacetRule":
        vertices, facets = basix.geometry(cell), basix.topology(cell)[-2]
        local, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][0], degree)
        barycentric = np.column_stack([1 - local.sum(axis=1), local])
        normals = np.sign(basix.cell.facet_outward_normals(cell)) / (vertices.shape[1] - 1)
        return cls(barycentric @ vertices[facets], weights / weights.sum(), normals)

    def on(self, mesh: Mesh, pairs: Indices) -> tuple[Array, Array]:
        """The points of each (cell, local facet), and there the outward normal times the facet's area."""
        x, normals = np.empty((2, len(pairs), *self.points.shape[1:]))
        for facet, normal in enumerate(self.normals):
            chosen = pairs[:, 1] == facet
            x[chosen], jacobians = map_points(mesh, pairs[chosen, 0], self.points[facet])
            volumes = np.abs(np.linalg.det(jacobians))
            normals[chosen] = volumes[..., None] * (normal @ np.linalg.inv(jacobians))
        return x, normals


def map_points(mesh: Mesh, cells: NDArray[np.integer], reference: Array) -> tuple[Array, Array]:
    """Reference points in each of the cells, and the Jacobians there: only one if cells are straight."""
    geometry, cmap = mesh.geometry, mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(cmap.variant)
    table = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant).tabulate(
        1, reference
    )[..., 0]
    nodes = geometry.x[:, : geometry.dim][geometry.dofmaps[0][cells]]
    edges, slopes = nodes - nodes[:, :1], table[1:] if cmap.degree > 1 else table[1:, :1]
    return nodes[:, :1] + table[0] @ edges, np.einsum("cgi,jpg->cpij", edges, slopes, optimize=True)

"""Fields of any finite element space at fixed points of the reference cell, for many cells at once.

``Function.eval`` locates and tabulates point by point, and an ``Expression`` must be compiled. Here each
basis is tabulated once, and the rest is matrix products.
"""

import itertools
from collections.abc import Iterator

import basix
import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.arrays import Indices

type Reals = NDArray[np.float64]
type Cells = NDArray[np.int32]


def degree_of(function: Function) -> int:
    """The lowest degree of a Lagrange space that holds the function on a straight cell."""
    return function.function_space.element.basix_element.embedded_superdegree


def is_continuous(function: Function) -> bool:
    element = function.function_space.element.basix_element
    return element.sobolev_space == basix.SobolevSpace.H1 and not element.discontinuous


def prepare(function: Function) -> None:
    """Do the communication that sampling a function needs, so that sampling itself needs none. Collective."""
    function.x.scatter_forward()
    if function.function_space.element.needs_dof_transformations:
        function.function_space.mesh.topology.create_entity_permutations()


def owned_cells(mesh: Mesh) -> Cells:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def subdivide(dim: int, is_simplex: bool, n: int) -> tuple[Reals, Indices]:
    """Points and simplices of Kuhn's triangulation of the reference cell, with n steps along each edge."""
    origins = np.array(list(itertools.product(range(n), repeat=dim)))
    steps = np.array([np.tri(dim + 1, dim, -1)[:, order] for order in itertools.permutations(range(dim))])
    corners = (origins[:, None, None] + steps).reshape(-1, dim + 1, dim)
    if is_simplex:
        # The part of the cube with descending coordinates is a simplex; differences map it to the reference.
        corners = -np.diff(corners, axis=-1, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points / n, simplices.reshape(-1, dim + 1)


class Sampler:
    """Evaluates at the same reference ``points`` in each cell. Arrays are (cell, point, component)."""

    def __init__(self, mesh: Mesh, points: Reals) -> None:
        self.mesh = mesh
        self.points = np.ascontiguousarray(points, dtype=np.float64)
        cmap = mesh.geometry.cmaps[0]
        element = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant)
        )
        table = element.tabulate(1, self.points)[..., 0]
        affine = element.dim == mesh.topology.dim + 1
        self._shapes = table[0]
        self._gradients = table[1:, :1] if affine else table[1:]

    def batches(self, cells: Cells, points: int = 50_000) -> Iterator[Cells]:
        """The cells in pieces of about so many points, which keeps temporary arrays small."""
        step = max(1, points // len(self.points))
        return (cells[start : start + step] for start in range(0, len(cells), step))

    def coordinates(self, cells: Cells) -> Reals:
        """The points in space, with three components."""
        return self._shapes @ self._nodes(cells)

    def values(self, function: Function, cells: Cells) -> Reals:
        """The function's values, as seen from inside each cell."""
        space = function.function_space
        element, basis = space.element, space.element.basix_element
        coefficients = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
        if len(cells) == 0:
            return np.empty((0, len(self.points), space.value_size))
        if element.needs_dof_transformations:
            # The cell's basis is T times the reference basis, so its coefficients transform by T^T.
            element.Tt_apply(
                coefficients.reshape(-1), self.mesh.topology.get_cell_permutation_info()[cells], 1
            )
        table = basis.tabulate(0, self.points)[0]
        if basis.value_size == 1:
            values = table[..., 0] @ coefficients.reshape(len(cells), basis.dim, -1)
        else:
            values = np.tensordot(coefficients.reshape(len(cells), basis.dim), table, axes=(1, 1))
        return (
            values if basis.map_type == basix.MapType.identity else self._push_forward(basis, values, cells)
        )

    def is_mirrored(self, cells: Cells) -> NDArray[np.bool_]:
        """Whether each cell is a mirror image of the reference cell. No cell of a surface is."""
        if self.mesh.topology.dim < self.mesh.geometry.dim:
            return np.zeros(len(cells), dtype=bool)
        return np.linalg.det(self._jacobians(cells)[:, 0]) < 0

    def _jacobians(self, cells: Cells) -> Reals:
        """At each point, or at one if the cells are straight simplices."""
        nodes = self._nodes(cells)[..., : self.mesh.geometry.dim]
        return np.einsum("tpn,cng->cpgt", self._gradients, nodes, optimize=True)

    def _nodes(self, cells: Cells) -> Reals:
        return self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][cells]]

    def _push_forward(self, basis: basix.finite_element.FiniteElement, values: Reals, cells: Cells) -> Reals:
        dim, cell_dim = self.mesh.geometry.dim, self.mesh.topology.dim
        J = np.ascontiguousarray(self._jacobians(cells)).reshape(-1, dim, cell_dim)
        if dim == cell_dim:
            determinant, inverse = np.linalg.det(J), np.linalg.inv(J)
        else:
            determinant, inverse = np.sqrt(np.linalg.det(J.mT @ J)), np.linalg.pinv(J)
        by_jacobian = np.ascontiguousarray(values).reshape(len(J), -1, values.shape[-1])
        mapped = basis.push_forward(by_jacobian, J, determinant, np.ascontiguousarray(inverse))
        return mapped.reshape(len(cells), len(self.points), -1)

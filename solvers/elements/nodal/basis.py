"""The nodal BDM basis on a mesh: which node each function sits at, and which way it points."""

from functools import cached_property

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from solvers.elements.nodal.element import nodal_bdm
from solvers.elements.nodal.sweep_order import sweep_order

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]


class NodalBasis:
    """Function ``i`` of cell ``c`` is the unknown ``dofs[c, i]`` of ``space``, and equals Lagrange function
    ``nodes[i]`` times ``directions[c, i]``. Its fluxes are the reference cell's times ``outward[c, i]``.

    On a curved cell that product is the function's Lagrange interpolant. Either way it lies in ``twin``,
    the discontinuous vector Lagrange space, on which forms compile and run about ten times faster.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        cell, dim = mesh.basix_cell(), mesh.topology.dim
        variant = basix.LagrangeVariant.equispaced
        element = nodal_bdm(cell, degree)
        self.mesh, self.degree = mesh, degree
        self.space = fem.functionspace(mesh, element)
        self.twin = fem.functionspace(mesh, _twin_element(cell, degree))
        self.lagrange = fem.functionspace(mesh, basix.ufl.element("P", cell, degree, variant))

        self._points = self.lagrange.element.interpolation_points
        values = element.basix_element.tabulate(0, self._points)[0]
        self.nodes: Indices = np.abs(values).sum(axis=2).argmax(axis=0).astype(np.int32)
        reference = values[self.nodes, np.arange(self.nodes.size)]
        self._duals = np.empty_like(reference)
        for node in range(len(self._points)):
            self._duals[self.nodes == node] = np.linalg.inv(reference[self.nodes == node]).T

        self.dofs, self._signs = self._orient()
        jacobians = self._jacobians()
        self._cofactors = _cofactors(jacobians)
        determinants = np.einsum("cni,cni->cn", jacobians[..., 0], self._cofactors[..., 0])
        self.volumes: Array = np.abs(determinants).mean(axis=1) * basix.cell.volume(cell)
        self._sample = self.nodes if jacobians.shape[1] > 1 else np.zeros_like(self.nodes)
        piola = jacobians / determinants[..., None, None]
        self.directions: Array = np.empty((*self.dofs.shape, dim))
        for i, sample in enumerate(self._sample):
            self.directions[:, i] = np.tensordot(piola[:, sample], reference[i], 1)
        self.directions *= self._signs[..., None]
        self.outward: NDArray[np.int8] = self._signs * np.sign(determinants[:, :1]).astype(np.int8)

    @property
    def size(self) -> int:
        """The number of local unknowns, ghosts included."""
        return self.space.dofmap.index_map.size_local + self.space.dofmap.index_map.num_ghosts

    @cached_property
    def linear_twin(self) -> fem.FunctionSpace:
        """The twin of degree 1. Collective on first use."""
        return fem.functionspace(self.mesh, _twin_element(self.mesh.basix_cell(), 1))

    @cached_property
    def sweep_order(self) -> tuple[Indices, Indices, int]:
        """See the function of that name. Collective on first use."""
        return sweep_order(self.lagrange)

    def own_layout(self) -> tuple[Indices, Array]:
        """``nodes`` and ``directions`` that pick these functions out of an element tensor on ``space``."""
        dim = self.mesh.topology.dim
        nodes, axes = np.divmod(np.arange(self.nodes.size, dtype=np.int32), dim)
        return nodes, self._signs[..., None] * np.eye(dim)[axes]

    def sum(self, values: Array, dofs: Indices) -> Array:
        """For each local unknown, the sum over all ranks of the ``values`` given for it. Collective."""
        return self.share(np.bincount(dofs.ravel(), values.ravel(), self.size))

    def share(self, parts: Array) -> Array:
        """The sum of all ranks' contributions to the local unknowns. Collective."""
        total = la.vector(self.space.dofmap.index_map)
        total.array[:] = parts
        total.scatter_reverse(la.InsertMode.add)
        total.scatter_forward()
        return total.array.copy()

    def marked(self, dofs: Indices) -> NDArray[np.bool_]:
        """Flags for the local unknowns that any rank lists. Collective."""
        return self.sum(np.ones(dofs.shape), dofs) > 0

    def on_facets(self, pairs: Indices) -> Indices:
        """The unknowns on each (cell, local facet)."""
        dim, layout = self.mesh.topology.dim, self.space.dofmap.dof_layout
        local = np.array([layout.entity_dofs(dim - 1, facet) for facet in range(dim + 1)])
        return self.dofs[pairs[:, :1], local[pairs[:, 1]]]

    def load(self, form: fem.Form) -> Array:
        """A linear form on ``twin``, applied to this basis. Collective."""
        dim = self.mesh.topology.dim
        values = fem.assemble_vector(form).array.reshape(-1, dim)[self.twin.dofmap.list]
        cells = np.flatnonzero(values.any(axis=(1, 2)))
        return self.sum((values[cells][:, self.nodes] * self.directions[cells]).sum(axis=2), self.dofs[cells])

    def functionals(self, cells: NDArray[np.integer]) -> Array:
        """Indexed as ``directions``: an unknown is this vector times the field's value at its node."""
        result = np.empty((cells.size, *self._duals.shape))
        cofactors = self._cofactors[cells]
        for i, sample in enumerate(self._sample):
            result[:, i] = np.tensordot(cofactors[:, sample], self._duals[i], 1)
        return result * self._signs[cells, :, None]

    def linear_interpolation(
        self, linear: fem.FunctionSpace, dofs: Indices
    ) -> tuple[Indices, Indices, Array]:
        """The values of the unknowns ``dofs`` for the continuous linear vector functions.

        Returns (position in ``dofs``, vertex's index in ``linear``, one value for each component).
        """
        place = np.empty(self.size, np.int64)
        place[self.dofs.ravel()] = np.arange(self.dofs.size)
        cells, i = np.divmod(place[dofs], self.nodes.size)
        functionals = np.einsum("nij,nj->ni", self._cofactors[cells, self._sample[i]], self._duals[i])
        hats = np.column_stack([1 - self._points.sum(axis=1), self._points])[self.nodes]
        rows, corners = np.nonzero((hats > 1e-12)[i])
        weights = hats[i[rows], corners] * self._signs[cells, i][rows]
        vertices = linear.dofmap.list[cells[rows], corners]
        return rows.astype(np.int32), vertices, weights[:, None] * functionals[rows]

    def _orient(self) -> tuple[Indices, NDArray[np.int8]]:
        """In this basis, orienting the facets only permutes a cell's functions and changes their signs."""
        self.mesh.topology.create_entity_permutations()
        codes, kind = np.unique(self.mesh.topology.get_cell_permutation_info(), return_inverse=True)
        images = np.tile(np.arange(1.0, self.nodes.size + 1), (codes.size, 1))
        if codes.size:
            self.space.element.T_apply(images.reshape(-1), codes, 1)
        positions = np.argsort(np.abs(images), axis=1).astype(np.int32)
        signs = np.sign(np.take_along_axis(images, positions, axis=1)).astype(np.int8)
        return np.take_along_axis(self.space.dofmap.list, positions[kind], axis=1), signs[kind]

    def _jacobians(self) -> Array:
        """Indexed by (cell, node, row, column), with a single node where cells are straight."""
        geometry, cell = self.mesh.geometry, self.mesh.basix_cell()
        degree, variant = geometry.cmaps[0].degree, basix.LagrangeVariant(geometry.cmaps[0].variant)
        element = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
        gradients = element.tabulate(1, self._points if degree > 1 else self._points[:1])[1:, :, :, 0]
        x = geometry.x[:, : geometry.dim][geometry.dofmaps[0]]
        return np.einsum("cgi,jng->cnij", x - x[:, :1], gradients, optimize=True)


def _twin_element(cell: basix.CellType, degree: int) -> basix.ufl._ElementBase:
    shape = basix.geometry(cell).shape[1:]
    return basix.ufl.element("DG", cell, degree, basix.LagrangeVariant.equispaced, shape=shape)


def _cofactors(J: Array) -> Array:
    """det(J) J^-T."""
    if J.shape[-1] == 2:
        return J[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.stack([np.cross(J[..., j - 2], J[..., j - 1]) for j in range(3)], axis=-1)

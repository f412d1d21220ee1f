"""Uniform refinement that keeps groups, and keeps curved cells curved.

DOLFINx's own refinement makes straight cells, and carries one tag for each entity.
"""

from dataclasses import replace

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.arrays import Members, MeshArrays
from meshes.distribute import distribute
from meshes.domain import Domain, Group
from meshes.preparation.simplices import with_edge_nodes

# The children of a cell by their nodes in the second-order parent. A tetrahedron's inner octahedron can be
# cut along any of three diagonals, which are the first two nodes of the fifth child.
_CORNERS = [(0, 9, 8, 7), (9, 1, 6, 5), (8, 6, 2, 4), (7, 5, 4, 3)]
_CHILDREN = {
    2: np.array([[(0, 5, 4), (5, 1, 3), (4, 3, 2), (3, 4, 5)]]),
    3: np.array(
        [
            [*_CORNERS, *((*diagonal, ring[i - 1], ring[i]) for i in range(4))]
            for diagonal, ring in [((8, 5), (9, 7, 4, 6)), ((7, 6), (9, 8, 4, 5)), ((9, 4), (8, 7, 5, 6))]
        ]
    ),
}


def refine(domain: Domain) -> Domain:
    """Halve every edge. Children stay on their parent's rank, and fill its shape exactly. Collective."""
    fine = distribute(domain.comm, _refined_arrays(domain), partition=False)
    return replace(fine, data=domain.data, cut_out=domain.cut_out, buried=domain.buried)


def _refined_arrays(domain: Domain) -> MeshArrays:
    mesh, dim = domain.mesh, domain.dim
    count = mesh.topology.index_map(dim).size_local
    coordinates = mesh.ufl_domain().ufl_coordinate_element().basix_element

    # The children's nodes are the degrees of freedom of twice the degree, which DOLFINx numbers across ranks.
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), 2 * coordinates.degree, lagrange_variant=variant
    )
    space = fem.functionspace(mesh, element)
    index_map = space.dofmap.index_map
    numbers = np.r_[np.arange(*index_map.local_range), index_map.ghosts][space.dofmap.list[:count]]
    points = _dof_points(space)

    weights = with_edge_nodes(np.eye(dim + 1))[_CHILDREN[dim]]  # cut, child, vertex, barycentric coordinate
    nodes = weights if coordinates.degree == 1 else with_edge_nodes(weights)
    dofs = abs(nodes[..., None, 1:] - element.basix_element.points).sum(axis=-1).argmin(axis=-1)
    cuts = np.zeros(count, dtype=np.int64)
    if dim == 3:
        ends = points[space.dofmap.list[:count][:, dofs[:, 4, :2]]]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        # The shortest diagonal keeps the cells' quality. Rounding must not break a tie.
        cuts = (lengths <= (1 + 1e-7) * lengths.min(axis=1, keepdims=True)).argmax(axis=1)
    cells = np.empty((count, *dofs.shape[1:]), dtype=np.int64)
    for cut, columns in enumerate(dofs):
        cells[cuts == cut] = numbers[cuts == cut][:, columns]

    # A child's facet lies on the parent's facet i if its vertices have no weight on the parent's vertex i.
    off = weights != 0
    on_facet = (off.sum(axis=2, keepdims=True) - off == 0).reshape(len(off), -1, dim + 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array[: count * (dim + 1)]

    def cells_of(group: Group) -> Members:
        children = group.entities[group.entities < count, None].astype(np.int64) * 2**dim + np.arange(2**dim)
        return Members(group.number, group.name, children.ravel())

    def facets_of(group: Group) -> Members:
        parents, sides = np.divmod(np.flatnonzero(np.isin(facets, group.entities)), dim + 1)
        rows, slots = np.nonzero(on_facet[cuts[parents], :, sides])
        return Members(group.number, group.name, parents[rows] * on_facet.shape[1] + slots)

    return MeshArrays(
        points[: index_map.size_local],
        cells.reshape(-1, dofs.shape[2]),
        tuple(map(cells_of, domain.regions)),
        tuple(map(facets_of, domain.boundaries)),
        tuple(map(facets_of, domain.interior)),
        domain.pieces,
    )


def _dof_points(space: fem.FunctionSpace) -> NDArray[np.float64]:
    """As ``tabulate_dof_coordinates``, but a point on a side such as x = 0 lies exactly on it."""
    geometry, index_map = space.mesh.geometry, space.dofmap.index_map
    coordinates = space.mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = coordinates.tabulate(0, space.element.interpolation_points)[0, :, :, 0]
    x, nodes = geometry.x[:, : geometry.dim], geometry.dofmaps[0]
    points = np.empty((index_map.size_local + index_map.num_ghosts, geometry.dim))
    for dofs, weights in zip(space.dofmap.list.T, np.round(table, 12), strict=True):
        nearest = x[nodes[:, weights.argmax()]]
        points[dofs] = nearest + sum(weights[i] * (x[nodes[:, i]] - nearest) for i in np.flatnonzero(weights))
    return points

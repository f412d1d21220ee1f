"""The nodes of a Lagrange space on exterior facets."""

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from problems.toolkit.fem.integrals import facet_measures

type Indices = NDArray[np.int32]
type Array = NDArray[np.float64]


def cells_and_sides(mesh: Mesh, facets: Indices) -> Indices:
    """Two rows: the cell of each owned facet, and the facet's number in that cell."""
    return facet_measures(mesh, [facets])[0].subdomain_data()[0][1].reshape(-1, 2).T


def side_nodes(V: fem.FunctionSpace) -> NDArray[np.intp]:
    """For each side of the reference cell, the nodes on it."""
    return np.array(V.element.basix_element.entity_closure_dofs[V.mesh.topology.dim - 1])


def facet_nodes(V: fem.FunctionSpace, facets: Indices) -> Indices:
    """The nodes of each owned facet, vertices first."""
    cells, sides = cells_and_sides(V.mesh, facets)
    return V.dofmap.list[cells[:, None], side_nodes(V)[sides]]


def global_facet_nodes(V: fem.FunctionSpace, facets: Indices) -> NDArray[np.int64]:
    """``facet_nodes`` in the numbering that all ranks share."""
    nodes = facet_nodes(V, facets)
    return V.dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)


def sum_at_nodes(V: fem.FunctionSpace, nodes: Indices, values: Array) -> Array:
    """The sum over all ranks of the rows of ``values`` that go to each node, ghosts included. Collective."""
    total = la.vector(V.dofmap.index_map, values.shape[-1])
    sums = total.array.reshape(-1, values.shape[-1])
    np.add.at(sums, nodes, values)
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return sums.copy()


def facets_at_nodes(V: fem.FunctionSpace, facets: Indices) -> Array:
    """How many of these facets each owned node lies on. Collective."""
    nodes = facet_nodes(V, facets)
    return sum_at_nodes(V, nodes, np.ones((*nodes.shape, 1)))[: V.dofmap.index_map.size_local, 0]

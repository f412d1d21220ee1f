"""The vertices and the nodes of the cells that a rank owns."""

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray


def owned_nodes(mesh: Mesh) -> NDArray[np.int32]:
    """A row of geometry nodes for each cell."""
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]


def owned_vertices(mesh: Mesh) -> NDArray[np.int32]:
    """A row of vertices for each cell, in the order of its first nodes."""
    topology, dim = mesh.topology, mesh.topology.dim
    return topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[: topology.index_map(dim).size_local]


def vertex_sums(mesh: Mesh, rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """``rows[c, i]``, each replaced by the sum over all the cells at that vertex. Collective."""
    vertices, sums = owned_vertices(mesh), la.vector(mesh.topology.index_map(0), rows.shape[2])
    table = sums.array.reshape(-1, rows.shape[2])
    np.add.at(table, vertices, rows)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return table[vertices]

"""How much a sparse factorisation on a mesh fills in, before any matrix exists."""

import numpy as np
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from solvers.matrices.sparse_factors import Elimination, nested_dissection

_LARGEST = 1_500_000  # the cells that one rank analyses


def vertex_fill(mesh: Mesh) -> tuple[float, float]:
    """The entries and the operations of Cholesky's method, with one unknown at each vertex. Collective.

    A space that puts m times as many unknowns on a cut through the mesh has about m^2 times the entries, and
    m^3 times the operations. A very large mesh is taken for a square or a cube, which fills in most.
    """
    topology, comm = mesh.topology, mesh.comm
    dim, vertices = topology.dim, topology.index_map(0)
    cells, count = topology.index_map(dim), vertices.size_global
    if cells.size_global > _LARGEST:
        return (
            (5 * count * np.log2(count), 25 * count**1.5)
            if dim == 2
            else (14 * count ** (4 / 3), 25.0 * count**2)
        )
    local = topology.connectivity(dim, 0).array[: (dim + 1) * cells.size_local]
    gathered, fill = comm.gather(vertices.local_to_global(local).astype(np.int32)), None
    if gathered:
        corners = np.concatenate(gathered)
        starts = np.arange(0, corners.size + 1, dim + 1, dtype=np.int32)
        incidence = csr_array((np.ones(corners.size), corners, starts), (cells.size_global, count))
        graph = (incidence.T @ incidence).tocsr()
        graph.sort_indices()
        counts = Elimination(graph, nested_dissection(graph)).counts.astype(float)
        fill = float(counts.sum()), float(counts @ counts)
    return comm.bcast(fill)

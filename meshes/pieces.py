"""The connected parts of a graph, which may be spread over the ranks."""

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def joined_pieces(nodes: IndexMap, first: NDArray, second: NDArray) -> tuple[NDArray[np.int64], int]:
    """The piece of each local node, and their number, in the graph of all ranks' edges. Collective."""
    comm, labels, owned = nodes.comm, la.vector(nodes), nodes.size_local
    count, local = components(first, second, labels.array.size)
    local += comm.exscan(count) or 0
    labels.array[:] = local
    labels.scatter_forward()
    links = np.unique([local[owned:], labels.array[owned:].astype(int)], axis=1)
    first, second = np.hstack(comm.allgather(links))
    count, joined = components(first, second, comm.allreduce(count))
    return joined[local], count


def components(first: NDArray, second: NDArray, size: int) -> tuple[int, NDArray]:
    """The number of connected parts of a graph with these edges, and the part of each node."""
    links = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(links, directed=False)

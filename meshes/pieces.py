"""The connected parts of a graph, which may be spread over the ranks."""

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from ranks.graphs import Parts, components
from ranks.slices import Slices


def joined_pieces(nodes: IndexMap, first: NDArray, second: NDArray) -> tuple[NDArray[np.int64], int]:
    """The piece of each local node, and their number, in the graph of all ranks' edges. Collective."""
    owned = nodes.size_local
    count, local = components(first, second, owned + nodes.num_ghosts)
    if nodes.comm.size == 1:
        return local.astype(np.int64), count
    pieces, labels = Slices(nodes.comm, count), la.vector(nodes, dtype=np.int64)
    labels.array[:] = local
    labels.array[:] += pieces.start
    labels.scatter_forward()
    joined, count = Parts(pieces, local[owned:], labels.array[owned:]).numbers()
    return joined[local], count

"""Meshes that fall into separate pieces."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la
from dolfinx.common import IndexMap
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meshes.domain import Domain
from problems.flow.boundaries import Patch, facets_of
from problems.toolkit.case.errors import CaseError

_ALL = slice(None)


def refuse_sealed_pieces(domain: Domain, patches: Sequence[Patch]) -> None:
    """In a mesh of several pieces, each needs a boundary that sets the level of its pressure. Collective."""
    if domain.pieces == 1:
        return
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    piece, count = connected_pieces(space)
    dofs = fem.locate_dofs_topological(space, domain.dim - 1, facets_of(patches, "pressure", "traction"))
    opened = domain.comm.allreduce(np.bincount(piece[dofs[dofs < piece.size]], minlength=count))
    if sealed := np.count_nonzero(opened == 0):
        raise CaseError(
            f"The mesh is in {count} separate pieces, and in {sealed} of them no boundary has a 'pressure' "
            "or a 'traction'. Give each piece one, join the pieces, or solve them one at a time."
        )


def connected_pieces(
    space: fem.FunctionSpace, cells: NDArray[np.int32] | slice = _ALL
) -> tuple[NDArray[np.int64], int]:
    """The piece that each owned dof lies in, and the number of pieces, as far as ``cells`` connect them."""
    dofs, nodes = space.dofmap.list[cells], space.dofmap.index_map
    labels, count = joined_pieces(nodes, dofs[:, :1].repeat(dofs.shape[1] - 1), dofs[:, 1:].ravel())
    return labels[: nodes.size_local], count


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

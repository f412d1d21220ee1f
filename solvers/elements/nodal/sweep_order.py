"""An order of the nodes in which neighbouring ranks never relax coupled nodes at the same time."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ranks.exchange import Route
from ranks.graphs import colour_of_rank

type Indices = NDArray[np.int32]


def sweep_order(space: fem.FunctionSpace) -> tuple[Indices, Indices, int]:
    """Each owned node's place, the places between which the phases lie, and this rank's turn. Collective.

    Nodes couple if they share a cell or their cells share a facet. The ranks are coloured so that neighbours
    differ, and there is one phase for each colour. A rank's nodes that may couple to other ranks go into the
    phase of its colour, and the rest fill its other phases, so that no rank waits.
    """
    mesh, nodes = space.mesh, space.dofmap.index_map
    comm, dim, size = mesh.comm, mesh.topology.dim, nodes.size_local
    if comm.size == 1:
        return np.arange(size, dtype=np.int32), np.array([0, size], np.int32), 0
    mesh.topology.create_connectivity(dim - 1, dim)
    links = mesh.topology.connectivity(dim - 1, dim)
    pairs = links.array[np.column_stack([links.offsets[:-1], links.offsets[1:] - 1])]
    owners = np.r_[np.full(size, comm.rank), nodes.owners].astype(np.int32)
    by_cell = owners[space.dofmap.list]
    mixed = by_cell.min(axis=1)[pairs].min(axis=1) < by_cell.max(axis=1)[pairs].max(axis=1)
    cliques = np.hstack([space.dofmap.list[cells] for cells in pairs[mixed].T])

    marks = la.vector(nodes)
    marks.array[cliques] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    border, interior = np.flatnonzero(marks.array[:size]), np.flatnonzero(marks.array[:size] == 0)

    rows = np.repeat(np.arange(len(cliques)), cliques.shape[1])
    ranks, columns = np.unique(owners[cliques].ravel(), return_inverse=True)
    members = csr_array((np.ones(rows.size), (rows, columns)), (len(cliques), ranks.size))
    # Two ranks may be coupled through cells that only a third one sees.
    one, other = (ranks[side] for side in (members.T @ members).nonzero())
    turn = colour_of_rank(comm, set(Route(comm, one).send(other)[0].tolist()))
    phases = comm.allreduce(turn, op=MPI.MAX) + 1
    own = max(border.size, size // phases)
    lengths = np.full(phases, (size - own) // max(phases - 1, 1))
    lengths[turn] += size - lengths.sum()
    starts = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    places = np.empty(size, np.int32)
    places[np.r_[interior[: starts[turn]], border, interior[starts[turn] :]]] = np.arange(size)
    return places, starts, turn

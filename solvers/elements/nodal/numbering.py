"""An order of the BDM unknowns in which those at one node are consecutive and on one rank."""

import numpy as np
from dolfinx import la
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import coo_array

from ranks.exchange import Route
from ranks.slices import Slices
from solvers.elements.nodal.basis import Array, Indices, NodalBasis
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.smoothers.block_gauss_seidel import Schedule


class Numbering:
    """The rows of a matrix on the ``active`` unknowns of a basis. Collective, as are all methods.

    A rank holds ``size`` rows from ``start`` on; those of its node ``b`` are ``blocks[b]:blocks[b + 1]``.
    ``index`` gives each local unknown's global row, or -1. The nodes are in an order that a block smoother
    can sweep by ``schedule``.
    """

    def __init__(self, basis: NodalBasis, active: NDArray[np.bool_]) -> None:
        self.basis, self.comm = basis, basis.mesh.comm
        dof_map, node_map = basis.space.dofmap.index_map, basis.lagrange.dofmap.index_map
        node = np.empty(basis.size, np.int32)
        node[basis.dofs] = basis.lagrange.dofmap.list[:, basis.nodes]
        owned = np.flatnonzero(active[: dof_map.size_local]).astype(np.int32)
        nodes, dofs = node[owned], owned + dof_map.local_range[0]
        # An unknown goes to the rank that owns its node.
        stays = nodes < node_map.size_local
        ghosts = nodes[~stays] - node_map.size_local
        arrived = Route(self.comm, node_map.owners[ghosts]).send(node_map.ghosts[ghosts], dofs[~stays])
        places, phases, turn = basis.sweep_order
        nodes = places[np.r_[nodes[stays], arrived[0] - node_map.local_range[0]]]
        dofs = np.r_[dofs[stays], arrived[1]]
        order = np.argsort(nodes, kind="stable")

        self.size: int = order.size
        self.start: int = self.comm.exscan(self.size) or 0
        self.blocks: Indices = np.flatnonzero(np.diff(nodes[order], prepend=-1, append=-2)).astype(np.int32)
        first_blocks = np.searchsorted(nodes[order[self.blocks[:-1]]], phases)
        self.schedule = Schedule(first_blocks.astype(np.int32), turn)
        self.selection = PETSc.IS().createGeneral(dofs[order].astype(PETSc.IntType), comm=self.comm)
        self._rows = self.vector()
        self._unknowns = PETSc.Vec().createMPI((dof_map.size_local, None), comm=self.comm)
        self._scatter = PETSc.Scatter().create(self._unknowns, self.selection, self._rows, None)
        self.index: Indices = self.spread(self.start + np.arange(1.0, self.size + 1)).astype(np.int32) - 1

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, None), comm=self.comm)

    def gather(self, unknowns: NDArray[np.generic]) -> Array:
        """This rank's rows, from values at the local unknowns."""
        self._unknowns.array[:] = unknowns[: self._unknowns.local_size]
        self._scatter.scatter(self._unknowns, self._rows)
        return self._rows.array.copy()

    def spread(self, rows: Array) -> Array:
        """Values at the local unknowns, ghosts included, and zero at those that are not active."""
        self._rows.array[:] = rows
        self._unknowns.zeroEntries()
        self._scatter.scatter(self._rows, self._unknowns, mode=PETSc.ScatterMode.REVERSE)
        ghosted = la.vector(self.basis.space.dofmap.index_map)
        ghosted.array[: self._unknowns.local_size] = self._unknowns.array
        ghosted.scatter_forward()
        return ghosted.array.copy()

    def columns(self, matrix: PETSc.Mat, rows: Indices | None = None) -> PETSc.Mat:
        """A matrix on the space, made to act on these rows. ``rows`` picks local rows of its own."""
        # PETSc would gather the whole selection on every rank, as it is not laid out like the columns.
        chosen = to_scipy(matrix) if rows is None else to_scipy(matrix)[rows]
        entries, owned = chosen.tocoo(), self._unknowns.local_size
        columns = Slices(self.comm, owned).fetch(self.index[:owned], entries.col)
        kept = columns >= 0
        shape = (entries.shape[0], self._rows.size)
        return from_scipy(
            self.comm, coo_array((entries.data[kept], (entries.row[kept], columns[kept])), shape), self.size
        )

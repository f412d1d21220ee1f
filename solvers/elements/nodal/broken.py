"""The BDM functions that a jump penalty leaves cheap on stretched cells.

The penalty is strong on a cell's large facets and weak on its small ones. So these functions are the Lagrange
vector fields that are continuous within each slab, and may jump from one slab to the next.
"""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ranks.exchange import Route
from solvers.elements.nodal.numbering import Numbering
from solvers.elements.stretching import Flags
from solvers.matrices.grouping import Array, Blocks, Labels
from solvers.matrices.sparse import from_triplets
from solvers.matrices.symmetric_matrix import SymmetricMatrix


class BrokenLagrange:
    """Those fields on the ``cells``, at the nodes of ``space`` that are in one of the ``clusters``.
    Collective.

    Each node has a vector for each slab that meets it, and one for all the cells that are in none.
    ``transfer`` takes them to the numbering's rows, scaled by ``shares`` at the local unknowns, and averages
    where slabs meet. ``matrix`` is A on these fields, and
    ``clusters`` has their unknowns by cluster.

    ``continuous`` embeds the fields without jumps, and ``slabs`` holds their unknowns by slab, as a label
    and a global row.
    """

    def __init__(
        self,
        A: SymmetricMatrix,
        numbering: Numbering,
        space: fem.FunctionSpace,
        cells: Flags,
        slabs: Labels,
        clusters: Labels,
        shares: Array,
    ) -> None:
        basis, comm = numbering.basis, numbering.comm
        dim, node_map = basis.mesh.topology.dim, space.dofmap.index_map
        owned = np.flatnonzero(cells[: basis.mesh.topology.index_map(dim).size_local])
        owned = owned[(clusters[space.dofmap.list[owned]] >= 0).any(axis=1)]
        nodes = space.dofmap.list[owned]
        inside = clusters[nodes] >= 0

        # A node's owner numbers its vectors.
        numbers = np.r_[np.arange(*node_map.local_range), node_map.ghosts]
        owners = np.r_[np.full(node_map.size_local, comm.rank), node_map.owners]
        keys = (numbers[nodes] << 32 | slabs[owned, None] + 1)[inside]
        keys, first, which = np.unique(keys, return_index=True, return_inverse=True)
        route = Route(comm, owners[nodes[inside][first]])
        own, asked = np.unique(route.send(keys)[0], return_inverse=True)
        start = comm.exscan(own.size) or 0
        vectors = np.full(nodes.shape, -1)
        vectors[inside] = route.reply(start + asked)[which]

        dofs, axes = basis.dofs[owned], np.arange(dim)
        weights = shares / np.maximum(basis.sum(np.ones(dofs.shape), dofs), 1)
        used = inside[:, basis.nodes] & (numbering.index[dofs] >= 0) & (weights[dofs] > 0)
        values = basis.functionals(owned)[used] * weights[dofs[used], None]
        columns = dim * vectors[:, basis.nodes][used][:, None] + axes
        entries = (
            np.repeat(numbering.index[dofs[used]], dim),
            columns.ravel().astype(np.int32),
            values.ravel(),
        )
        self.transfer: PETSc.Mat = from_triplets(
            comm, ((numbering.size, None), (dim * own.size, None)), *entries
        )
        self.matrix: PETSc.Mat = A.galerkin(self.transfer)

        rows = dim * (start + np.arange(own.size))[:, None] + axes
        own_nodes = (own >> 32) - node_map.local_range[0]
        self.clusters = Blocks.gather(comm, clusters[own_nodes, None], rows)
        distinct, places = np.unique(own_nodes, return_inverse=True)
        columns = dim * ((comm.exscan(distinct.size) or 0) + places)[:, None] + axes
        sizes = (rows.size, None), (dim * distinct.size, None)
        self.continuous: PETSc.Mat = from_triplets(
            comm, sizes, rows.ravel(), columns.ravel(), np.ones(rows.size)
        )
        self.slabs = np.repeat((own & (2**32 - 1)) - 1, dim), columns.ravel()

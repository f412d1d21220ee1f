"""B M^-1 B^T as a sparse matrix, though the mass matrix M cannot be lumped on some cells.

Those cells are hybridised (Arnold and Brezzi 1985): each gets its own copy of its unknowns, so that its
matrix can be inverted whole, and multipliers make the copies agree. The multipliers are moments of the
pressure on the facets. They join the pressures as unknowns, and eliminating them would give the wanted
matrix.
"""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array, vstack

from solvers.elements.nodal.assembly import cell_matrices
from solvers.elements.nodal.basis import Array, Indices, NodalBasis
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import from_scipy, from_triplets, to_scipy


class HybridCells:
    """The owned ``cells``, hybridised. ``pressures`` has each one's local rows of B. Collective.

    In the matrices made here, each rank's pressures are followed by its multipliers. ``constraints`` stands
    in for B on the unknowns of all other cells. ``rows`` has the global rows that each of the ``cells``
    couples, or -1 for an unknown without a multiplier.
    """

    def __init__(
        self, numbering: Numbering, divergence: PETSc.Mat, cells: NDArray[np.intp], pressures: Indices
    ) -> None:
        self._numbering, self._cells, basis, comm = numbering, cells, numbering.basis, numbering.comm
        owned = basis.dofs[: basis.mesh.topology.index_map(basis.mesh.topology.dim).size_local]
        dofs, self._outward = basis.dofs[cells], _outward_signs(basis, cells)
        self._copies = basis.sum(np.ones(dofs.shape), dofs)
        tied = numbering.gather((self._copies > 0) & (basis.sum(np.ones(owned.shape), owned) == 2)) > 0

        B = to_scipy(divergence)
        count = B.shape[0]
        self._size = count + np.count_nonzero(tied)
        self.start: int = comm.exscan(self._size) or 0
        multipliers = numbering.spread((self.start + count + np.cumsum(tied)) * tied).astype(np.int32) - 1
        self._multipliers = multipliers[dofs]
        self.rows: Indices = np.hstack([self.start + pressures, self._multipliers])

        self._columns = numbering.index[dofs]
        i, j = np.broadcast_arrays(pressures[:, :, None], np.maximum(self._columns, 0)[:, None])
        self._divergences = B[i.ravel(), j.ravel()].reshape(i.shape) if cells.size else np.zeros(i.shape)
        others = np.ones(count)
        others[pressures] = 0
        # Between two hybridised cells the signs cancel, as no other cell has the unknown.
        signs = -numbering.gather(basis.sum(self._outward, dofs))[tied]
        ties = csr_array(
            (signs, numbering.start + np.flatnonzero(tied), np.arange(signs.size + 1)),
            (signs.size, B.shape[1]),
        )
        rows = vstack([diags_array(others) @ B, ties], format="csr")
        rows.eliminate_zeros()
        self.constraints = from_scipy(comm, rows, numbering.size)

    def laplacian(self, forms: Sequence[fem.Form]) -> PETSc.Mat:
        """What these cells add to the matrix, given the forms of M."""
        n, free = self._columns.shape[1], self._columns >= 0
        facets = np.flatnonzero(_facets(self._numbering.basis) >= 0)
        G = np.hstack([self._divergences, self._outward[:, None] * np.eye(n)[facets]]) * free[:, None]
        rows = np.hstack([self.rows[:, :-n], self._multipliers[:, facets]])
        products, done = np.empty((*rows.shape, rows.shape[1])), 0
        for M in cell_matrices(forms, self._numbering.basis, self._cells):
            span = slice(done, done := done + len(M))
            M *= free[span, None] & free[span, :, None] | np.eye(n, dtype=bool)
            half = np.linalg.solve(np.linalg.cholesky(M + 1e-13 * M * np.eye(n)), G[span].swapaxes(1, 2))
            products[span] = half.swapaxes(1, 2) @ half
        i, j = np.broadcast_arrays(rows[:, :, None], rows[:, None])
        kept = (i >= 0) & (j >= 0)
        return from_triplets(
            self._numbering.comm, ((self._size, None),) * 2, i[kept], j[kept], products[kept]
        )

    def extend(self, transfer: PETSc.Mat, linear: fem.FunctionSpace) -> PETSc.Mat:
        """The interpolation from ``linear`` to pressures and multipliers, given that to the pressures."""
        basis, comm, nodes = self._numbering.basis, self._numbering.comm, linear.dofmap.index_map
        vertices = np.r_[np.arange(*nodes.local_range), nodes.ghosts][linear.dofmap.list[self._cells]]
        values = _facet_moments(basis) / self._copies[basis.dofs[self._cells], None]
        i, j = np.broadcast_arrays(self._multipliers[:, :, None], vertices[:, None].astype(np.int32))
        kept, own = (i >= 0) & (values != 0), to_scipy(transfer).tocoo()
        entries = np.r_[self.start + own.row, i[kept]], np.r_[own.col, j[kept]], np.r_[own.data, values[kept]]
        return from_triplets(comm, ((self._size, None), (nodes.size_local, None)), *entries)


def _facets(basis: NodalBasis) -> Indices:
    """The facet of each of a cell's functions, or -1."""
    dim, facets = basis.mesh.topology.dim, np.full(basis.nodes.size, -1, np.int32)
    for facet in range(dim + 1):
        facets[basis.space.dofmap.dof_layout.entity_dofs(dim - 1, facet)] = facet
    return facets


def _outward_signs(basis: NodalBasis, cells: NDArray[np.intp]) -> Array:
    """Whether each function points out of its cell or into it; 0 if it crosses no facet."""
    geometry, dim, facets = basis.mesh.geometry, basis.mesh.topology.dim, _facets(basis)
    x = geometry.x[geometry.dofmaps[0][cells, : dim + 1], :dim]
    away = x[:, (facets + 1) % (dim + 1)] - x[:, facets]  # from the opposite vertex to the facet
    return np.sign((basis.functionals(cells) * away).sum(axis=2)) * (facets >= 0)


def _facet_moments(basis: NodalBasis) -> Array:
    """The flux of each function through its facet, weighted by each vertex's hat function."""
    element, facets = basis.lagrange.ufl_element().basix_element, _facets(basis)
    dim, corners = basis.mesh.topology.dim, basix.geometry(element.cell_type)
    shape = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(shape, element.degree + 1)
    hats = np.column_stack([1 - points.sum(axis=1), points])
    moments = np.zeros((facets.size, dim + 1))
    for facet, vertices in enumerate(basix.topology(element.cell_type)[dim - 1]):
        values = element.tabulate(0, hats @ corners[vertices])[0, :, basis.nodes[facets == facet], 0]
        moments[np.ix_(facets == facet, vertices)] = (values * weights) @ hats
    return moments

"""One rank's share of any bilinear form on the nodal basis, over all its unknowns, prescribed or not."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array, vstack

from solvers.core.native import NULL, loops_beside, pointer
from solvers.elements.nodal.assembly import Form, Integral, integrals_of
from solvers.elements.nodal.basis import Array, NodalBasis
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import from_scipy, from_triplets, send_to_owners, to_scipy

_CHUNK_ROWS = 20_000

_loops = loops_beside(__file__)


class LocalMatrix:
    """The sum of the ``forms``, which need not be symmetric. ``fill`` computes it anew.

    With ``rows``, it stores only the rows of the flagged unknowns. The forms must then be symmetric, and
    ``times`` multiplies by those rows and their mirror image. ``traces`` says that the integrals over
    interior facets are on the twin and hold no derivatives.
    """

    def __init__(
        self,
        forms: Sequence[Form],
        basis: NodalBasis,
        *,
        rows: NDArray[np.bool_] | None = None,
        traces: bool = False,
    ) -> None:
        self._forms, self._basis, self._rows = forms, basis, rows
        self._cells = None if rows is None else rows[basis.dofs].any(axis=1)
        on_facets = basis.lagrange.element.basix_element.entity_closure_dofs[basis.mesh.topology.dim - 1]
        self._used = np.array([np.isin(basis.nodes, on) for on in on_facets], np.int32) if traces else None
        integrals = self._integrals()
        members = vstack([csr_array((0, basis.size), dtype=bool), *map(self._members, integrals)], "csr")
        tested = members
        if rows is not None:
            tested = csr_array(
                (rows[members.indices], members.indices, members.indptr), members.shape, copy=True
            )
            tested.eliminate_zeros()
        pattern = tested.T.tocsr() @ members
        pattern.sort_indices()
        indices = (a.astype(np.int32, copy=False) for a in (pattern.indices, pattern.indptr))
        self.entries = csr_array((np.zeros(pattern.nnz), *indices), pattern.shape)
        self._add(integrals)

    def fill(self) -> None:
        self.entries.data[:] = 0.0
        self._add(self._integrals())

    def times(self, values: Array) -> Array:
        """The product with values at the local unknowns, summed over the ranks. Collective."""
        product = self.entries @ values
        if self._rows is not None:
            product = np.where(self._rows, product, values @ self.entries)
        return self._basis.share(product)

    def row_sizes(self) -> Array:
        """The sum of the magnitudes in each row, of all ranks' shares. Collective."""
        rows = range(0, self._basis.size, _CHUNK_ROWS)
        return self._basis.share(
            np.concatenate([[], *(abs(self.entries[i : i + _CHUNK_ROWS]).sum(axis=1) for i in rows)])
        )

    def galerkin(self, numbering: Numbering, transfer: PETSc.Mat) -> PETSc.Mat:
        """P^T N P, for a P whose rows are the numbering's. Collective."""
        active, (width, total) = np.flatnonzero(numbering.index >= 0), transfer.getSizes()[1]
        active = active[np.argsort(numbering.index[active])]
        rows = PETSc.IS().createGeneral(numbering.index[active], comm=PETSc.COMM_SELF)
        columns = PETSc.IS().createStride(total, 0, 1, comm=PETSc.COMM_SELF)
        needed = to_scipy(transfer.createSubMatrices(rows, columns)[0]).tocoo()
        P = csr_array((needed.data, (active[needed.row], needed.col)), (self._basis.size, total))
        chunks = (slice(i, i + _CHUNK_ROWS) for i in range(0, max(self._basis.size, 1), _CHUNK_ROWS))
        parts = [(P[chunk].T.tocsr() @ (self.entries[chunk] @ P)).tocoo() for chunk in chunks]
        i, j, values = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("row", "col", "data")
        )
        return from_triplets(numbering.comm, ((width, None),) * 2, i, j, values)

    def as_aij(self, numbering: Numbering) -> PETSc.Mat:
        """All ranks' shares, on the numbering's rows and columns. Collective."""
        index, comm = numbering.index, numbering.comm
        own = (index >= numbering.start) & (index < numbering.start + numbering.size)
        others = np.flatnonzero((index >= 0) & ~own)
        parts = []
        for rows in (np.flatnonzero(own)[np.argsort(index[own])], others):
            part = self.entries[rows]
            part.indices = index[part.indices]
            part.data[part.indices < 0] = 0.0
            part.eliminate_zeros()
            parts.append(
                csr_array((part.data, part.indices, part.indptr), (rows.size, comm.allreduce(numbering.size)))
            )
        matrix, leaving = parts[0], parts[1].tocoo()
        if comm.size > 1:
            # A rank need not hold a cell of each of its rows.
            lengths = np.zeros(numbering.size + 1, np.int32)
            lengths[1 + np.sort(index[own]) - numbering.start] = np.diff(matrix.indptr)
            shape = numbering.size, matrix.shape[1]
            i, j, values = send_to_owners(
                comm, shape[0], index[others][leaving.row], leaving.col, leaving.data
            )
            matrix = csr_array((matrix.data, matrix.indices, np.cumsum(lengths, dtype=np.int32)), shape)
            matrix = matrix + csr_array((values, (i, j)), shape)
        return from_scipy(comm, matrix, numbering.size)

    def _integrals(self) -> list[Integral]:
        integrals = [integral for form in self._forms for integral in integrals_of(form, self._basis)]
        return integrals if self._cells is None else [each.touching(self._cells) for each in integrals]

    def _members(self, integral: Integral) -> csr_array:
        """Which unknowns each entity couples."""
        dofs = self._basis.dofs[integral.entities[..., 0]]
        if self._used is not None and dofs.shape[1] == 2:
            dofs = dofs[self._used[integral.entities[..., 1]] > 0]
        count = len(integral.entities)
        pointers = np.arange(count + 1, dtype=np.int32) * (dofs.size // max(count, 1))
        return csr_array((np.ones(dofs.size, bool), dofs.ravel(), pointers), (count, self._basis.size))

    def _add(self, integrals: list[Integral]) -> None:
        matrix, places = self.entries, np.empty(self._basis.size, np.int32)
        arrays = matrix.indptr, matrix.indices, matrix.data, places
        for integral in integrals:
            used = pointer(self._used) if self._used is not None and integral.entities.shape[1] == 2 else NULL
            _loops().add(integral.for_loops(self._basis), used, *map(pointer, arrays))

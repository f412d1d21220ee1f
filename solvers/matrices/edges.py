"""A sparse matrix seen as a graph, with both entries a_ij and a_ji on each edge."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.core.errors import SetupError

type Array = NDArray[np.float64]


class Edges:
    """This rank's rows of a square AIJ matrix that has a symmetric pattern and a stored diagonal. Collective.

    An array "on the edges" follows the stored entries, the diagonal included: ``values`` holds a_ij and
    ``transposed`` a_ji. An array "on the nodes" has an entry for each owned row.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.starts, self.columns, self.values = matrix.getValuesCSR()
        transpose = matrix.transpose(PETSc.Mat())
        starts, columns, self.transposed = transpose.getValuesCSR()
        transpose.destroy()
        self.first, last = matrix.getOwnershipRange()
        self._lengths = np.diff(self.starts)
        own = self.at_rows(np.arange(self.first, last, dtype=self.columns.dtype))
        self.diagonal = np.flatnonzero(self.columns == own)
        symmetric = np.array_equal(starts, self.starts) and np.array_equal(columns, self.columns)
        if not matrix.comm.tompi4py().allreduce(
            symmetric and len(self.diagonal) == last - self.first, MPI.LAND
        ):
            raise SetupError(
                "The matrix must store its diagonal, and a_ji wherever it stores a_ij. "
                "Assemble it with DOLFINx, and keep its zeros."
            )

    def at_rows(self, nodal: NDArray) -> NDArray:
        """u_i on each edge (i, j)."""
        return np.repeat(nodal, self._lengths)

    def at_columns(self, nodal: Array) -> Array:
        """u_j on each edge (i, j). Collective."""
        scatter, owned, gathered, positions = self._halo
        owned.array_w[:] = nodal
        scatter(owned, gathered)
        return gathered.array_r.take(positions)

    def reduce(self, on_edges: Array, operation: np.ufunc = np.add) -> Array:
        """The sum, or another reduction, over the edges of each node."""
        return operation.reduceat(on_edges, self.starts[:-1]) if len(on_edges) else np.empty(0)

    def diffused(self, diffusion: Array) -> PETSc.Mat:
        """The matrix of u -> A u + sum_j d_ij (u_i - u_j), for a ``diffusion`` d with zero diagonal."""
        values = self.values - diffusion
        values[self.diagonal] += self.reduce(diffusion)
        csr = (self.starts, self.columns, values)
        return PETSc.Mat().createAIJ(self.matrix.getSizes(), csr=csr, comm=self.matrix.comm)

    @cached_property
    def _halo(self) -> tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec, NDArray[np.intp]]:
        needed, positions = np.unique(self.columns, return_inverse=True)
        owned, gathered = self.matrix.createVecRight(), PETSc.Vec().createSeq(len(needed), comm=MPI.COMM_SELF)
        scatter = PETSc.Scatter().create(
            owned, PETSc.IS().createGeneral(needed, MPI.COMM_SELF), gathered, None
        )
        return scatter, owned, gathered, positions

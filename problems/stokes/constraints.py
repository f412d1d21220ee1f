"""Linear constraints on a vector field, node by node."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import bsr_array

from problems.flow.boundaries import anywhere
from problems.stokes.normals import Array
from solvers.matrices.sparse import from_scipy


class Constraints:
    """At each owned node, the orthogonal projector P onto the directions in which the field is free.

    A constrained operator is P A P + d (I - P), with d as large as A's diagonal. The unknowns stay
    Cartesian, so oblique walls need no change of basis, and walls along the axes give Dirichlet conditions.
    """

    def __init__(self, V: fem.FunctionSpace, projectors: Array) -> None:
        self._space, dim = V, V.dofmap.bs
        rounded = projectors.round()
        projectors = np.where(abs(projectors - rounded) < 1e-12, rounded, projectors)
        self.oblique = anywhere(V.mesh, projectors != rounded)
        self._projectors = projectors[: V.dofmap.index_map.size_local]
        self.free = V.mesh.comm.allreduce(round(np.einsum("nii->", self._projectors)))
        self._fixed_with_ghosts = fixed = np.einsum("nii->ni", projectors) == 0
        self.fixed = fixed[: len(self._projectors)]
        self.bcs = [
            fem.dirichletbc(0.0, (dim * np.flatnonzero(fixed[:, i]) + i).astype(np.int32), V.sub(i))
            for i in range(dim)
        ]
        if self.oblique:
            self._onto_free = self._matrix(self._projectors)

    def on_components(self, scalars: fem.FunctionSpace) -> list[fem.DirichletBC]:
        """Each component's condition on the scalar space. Those fixed at the same nodes share one object."""
        fixed = self._fixed_with_ghosts
        differences = scalars.mesh.comm.allreduce((fixed[:, :, None] != fixed[:, None, :]).sum(axis=0))
        bcs = [fem.dirichletbc(0.0, np.flatnonzero(column).astype(np.int32), scalars) for column in fixed.T]
        return [bcs[first] for first in differences.argmin(axis=1)]

    def project(self, values: Array) -> Array:
        """The free part of the owned values of a field or a residual."""
        if not self.oblique:
            return np.where(self.fixed.ravel(), 0.0, values)
        return np.einsum("nij,nj->ni", self._projectors, values.reshape(self.fixed.shape)).ravel()

    def square(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The constrained operator: ``matrix`` itself, changed, unless some constraint is oblique."""
        diagonal = abs(matrix.getDiagonal().array).reshape(self.fixed.shape).mean(axis=1)
        if not self.oblique:
            rows = np.flatnonzero(self.fixed).astype(PETSc.IntType) + matrix.getOwnershipRange()[0]
            typical = self._space.mesh.comm.allreduce(diagonal.max(initial=0.0), op=MPI.MAX)
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRowsColumns(rows, diag=typical)
            return matrix
        product = matrix.ptap(self._onto_free)
        result = product.duplicate(copy=True)
        rest = self._matrix(diagonal[:, None, None] * (np.eye(self.fixed.shape[1]) - self._projectors))
        result.axpy(1.0, rest, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        product.destroy()
        rest.destroy()
        return result

    def columns(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """``matrix`` times P. It may reuse its argument."""
        if self.oblique:
            return matrix.matMult(self._onto_free)
        free = matrix.createVecRight()
        free.array[:] = ~self.fixed.ravel()
        matrix.diagonalScale(R=free)
        return matrix

    def _matrix(self, blocks: Array) -> PETSc.Mat:
        index_map, (count, dim) = self._space.dofmap.index_map, self.fixed.shape
        columns = np.arange(*index_map.local_range)
        shape = (dim * count, dim * index_map.size_global)
        rows = bsr_array((blocks, columns, np.arange(count + 1)), shape).tocsr()
        rows.eliminate_zeros()
        return from_scipy(self._space.mesh.comm, rows, dim * count, block=(dim, dim))

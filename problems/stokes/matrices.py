"""Algebra on the blocks of a saddle point system."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from solvers.matrices.sparse import from_scipy, to_scipy


def for_each_component(matrix: PETSc.Mat, dim: int) -> PETSc.Mat:
    """The matrix that applies ``matrix`` to each component, with no zeros stored between components."""
    rows = to_scipy(matrix)
    repeated = rows[np.repeat(np.arange(rows.shape[0]), dim)]
    components = np.tile(np.arange(dim, dtype=rows.indices.dtype), rows.shape[0])
    columns = dim * repeated.indices + np.repeat(components, np.diff(repeated.indptr))
    spread = csr_array((repeated.data, columns, repeated.indptr), np.multiply(dim, rows.shape))
    return from_scipy(matrix.comm.tompi4py(), spread, spread.shape[0], block=(dim, dim))


def tie_to_neighbours(B: PETSc.Mat, mass: PETSc.Mat) -> PETSc.Mat | None:
    """A pressure block that sets each pressure with an empty row in B to the mean of its neighbours.

    Such a pressure lies in the corner of a tetrahedron with three faces on walls, which gmsh does produce.
    Returns None if there is none.
    """
    probe, response = B.createVecs()
    probe.array[:] = np.random.default_rng(B.comm.rank).uniform(1.0, 2.0, probe.local_size)
    B.mult(probe, response)
    isolated = response.array == 0
    if not B.comm.tompi4py().allreduce(int(isolated.sum())):
        return None
    weights = mass.getDiagonal()
    weights.array[:] = isolated / np.sqrt(weights.array)
    differences = mass.copy()
    differences.setDiagonal(-mass.getRowSum(), PETSc.InsertMode.ADD_VALUES)
    differences.diagonalScale(L=weights)
    block = differences.transposeMatMult(differences)
    block.scale(-1.0)
    return block


def pinned(matrix: PETSc.Mat, value: float) -> PETSc.Mat:
    """A plain copy of a matrix that leaves a constant free, with ``value`` added to one diagonal entry.

    The copy is regular, and solves every consistent system of the original. In a nested matrix the
    constant is in the last field.
    """
    if matrix.getType() == PETSc.Mat.Type.NEST:
        result, rows = matrix.convert(PETSc.Mat.Type.AIJ, PETSc.Mat()), matrix.getNestISs()[0][-1].array
    else:
        result, rows = matrix.copy(), np.arange(*matrix.getOwnershipRange())
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    result.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    last = matrix.comm.tompi4py().allreduce(rows.max(initial=-1), op=MPI.MAX)
    if last in rows[-1:]:
        result.setValue(last, last, value, addv=True)
    result.assemble()
    return result

"""The velocity cycle where the flow has inertia.

Relaxing node by node diverges once convection outweighs viscosity in a cell, and linear fields miss the thin
layers that it makes. The jump penalty stays the stronger far longer. So the cycle solves, by factors, for the
Lagrange fields of the full degree that have no jumps, and relaxes only what is left, with damping.
"""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.solving.multilevel.patches import Material
from problems.darcy_stokes.solving.multilevel.velocity import VelocityCycle
from solvers.core.options import Options, create_pc
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.direct import factorise
from solvers.elements.nodal.broken import BrokenLagrange
from solvers.elements.nodal.local_matrix import LocalMatrix
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.grouping import Labels
from solvers.matrices.sparse import diagonal_matrix, to_scipy
from solvers.matrices.symmetric_matrix import SymmetricMatrix
from solvers.multilevel.auxiliary_space import AuxiliarySpace
from solvers.smoothers.block_gauss_seidel import BlockGaussSeidel

_DAMPING = 0.3  # times the sum of the sizes of a row's convective entries


class ConvectiveCycles:
    """For A + N + B^T diag(``augment``) B with any convection N. Collective, as is a call."""

    def __init__(
        self,
        A: SymmetricMatrix,
        numbering: Numbering,
        symmetric: VelocityCycle,
        material: Material,
        slabs: Labels,
    ) -> None:
        self._A, self._numbering, self._symmetric = A, numbering, symmetric
        nodes = material.lagrange.dofmap.index_map
        every = np.r_[np.arange(*nodes.local_range), nodes.ghosts]
        smooth = BrokenLagrange(
            A, numbering, material.lagrange, ~material.porous, slabs, every, symmetric.shares
        )
        self._transfer, self._viscous = smooth.transfer, smooth.matrix

    def __call__(self, N: LocalMatrix, F: PETSc.Mat, B: PETSc.Mat, augment: Array) -> PETSc.PC:
        """``F`` is A + N, and may follow N as that changes."""
        numbering, dim = self._numbering, self._numbering.basis.mesh.topology.dim
        roots = B.createVecLeft()
        roots.array[:] = np.sqrt(augment)
        scaled = B.copy()
        scaled.diagonalScale(L=roots)
        divergence = scaled.matMult(self._transfer)
        coarse = divergence.transposeMatMult(divergence).duplicate(copy=True)
        for term in (self._viscous, N.galerkin(numbering, self._transfer)):
            coarse.axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT)
        _complete(coarse, dim)
        shift = _DAMPING * numbering.gather(N.row_sizes()) + _column_squares(scaled)
        smoother = BlockGaussSeidel(self._A, numbering.schedule, shift)
        relax = AuxiliarySpace(self._A.as_mat(), self._symmetric.porous, smoother=smoother).as_pc(F)
        return _Cycle(F, scaled, self._transfer, _factors(coarse, dim), relax).as_pc(F)


class _Cycle(Preconditioner):
    def __init__(
        self, F: PETSc.Mat, root: PETSc.Mat, transfer: PETSc.Mat, smooth: PETSc.PC, relax: PETSc.PC
    ) -> None:
        self._F, self._root, self._transfer, self._smooth, self._relax = F, root, transfer, smooth, relax
        self._work = (
            *F.createVecs(),
            root.createVecLeft(),
            transfer.createVecRight(),
            transfer.createVecRight(),
        )

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual, update, divergence, load, field = self._work
        self._transfer.multTranspose(x, load)
        self._smooth.apply(load, field)
        self._transfer.mult(field, y)
        self._F.mult(y, residual)
        self._root.mult(y, divergence)
        self._root.multTransposeAdd(divergence, residual, residual)
        residual.aypx(-1.0, x)
        self._relax.apply(residual, update)
        y.axpy(1.0, update)

    def describe(self) -> str:
        return "factors on the continuous fields, then damped relaxation"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"continuous fields": self._smooth, "relaxation": self._relax}


def _complete(matrix: PETSc.Mat, dim: int) -> None:
    """Raise the diagonal a little, since a node on a wall has a direction that no unknown sees."""
    largest = np.repeat(np.abs(matrix.getDiagonal().array).reshape(-1, dim).max(axis=1), dim)
    rise = diagonal_matrix(matrix.comm.tompi4py(), np.where(largest > 0, 1e-8 * largest, 1.0))
    matrix.axpy(1.0, rise, PETSc.Mat.Structure.DIFFERENT)


def _column_squares(matrix: PETSc.Mat) -> Array:
    squares = matrix.copy()
    rows = to_scipy(matrix)
    squares.setValuesCSR(rows.indptr, rows.indices, rows.data**2)
    squares.assemble()
    sums, ones = squares.createVecs()
    ones.set(1.0)
    squares.multTranspose(ones, sums)
    return sums.array.copy()


def _factors(matrix: PETSc.Mat, dim: int) -> PETSc.PC:
    """Exact ones in 2D, where they are cheap. Incomplete ones in 3D."""
    if dim == 2:
        return factorise(matrix, ordering="amf", prefix="velocity_smooth_")
    blocked = (
        PETSc.Mat()
        .createAIJ(matrix.getSizes(), bsize=dim, csr=matrix.getValuesCSR(), comm=matrix.comm)
        .convert("baij")
    )
    options: Options = {"pc_type": "ilu", "pc_factor_levels": 1, "pc_factor_mat_ordering_type": "rcm"}
    if matrix.comm.size > 1:
        options = {"pc_type": "asm"} | {f"sub_{key}": value for key, value in options.items()}
    return create_pc(blocked, "velocity_smooth_", options)

"""A multigrid cycle between two sweeps over lines or planes."""

from petsc4py import PETSc

from solvers.matrices.grouping import Blocks
from solvers.multilevel.auxiliary_space import AuxiliarySpace, Correction
from solvers.smoothers.block_solves import BlockSmoother


def relaxed_around(cycle: PETSc.PC, blocks: Blocks | None) -> PETSc.PC:
    """``cycle``, between two sweeps over any ``blocks``. A symmetric cycle stays so.

    The sweeps solve with the blocks' symmetric parts, which must be semidefinite.
    """
    if blocks is None:
        return cycle
    matrix = cycle.getOperators()[0]
    identity = PETSc.Mat().createConstantDiagonal(matrix.getSizes(), 1.0, comm=matrix.comm)
    smoother = BlockSmoother(matrix, blocks)
    return AuxiliarySpace(matrix, [Correction(identity, cycle)], smoother=smoother).as_pc(matrix)

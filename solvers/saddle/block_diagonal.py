"""A block diagonal preconditioner from ready-made parts."""

from collections.abc import Mapping

from petsc4py import PETSc


def block_diagonal(matrix: PETSc.Mat, inverses: Mapping[str, PETSc.PC], *, prefix: str = "") -> PETSc.PC:
    """An additive field split of a nested matrix, with one named inverse for each of its fields, in order."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix or None)
    # A field split takes its blocks from the second operator, and a saddle point has empty ones.
    blocks = [inverse.getOperators()[1] for inverse in inverses.values()]
    diagonal = [[block if block is other else None for other in blocks] for block in blocks]
    pc.setOperators(matrix, PETSc.Mat().createNest(diagonal, comm=matrix.comm))
    pc.setType(PETSc.PC.Type.FIELDSPLIT)
    pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
    pc.setFieldSplitIS(*zip(inverses, matrix.getNestISs()[0], strict=True))
    pc.setUp()
    for ksp, inverse in zip(pc.getFieldSplitSubKSP(), inverses.values(), strict=True):
        ksp.setType(PETSc.KSP.Type.PREONLY)
        ksp.setPC(inverse)
    return pc

"""Richardson's iteration with any preconditioner."""

from petsc4py import PETSc

from solvers.core.options import Options, create_pc


def twice(cycle: PETSc.PC) -> PETSc.PC:
    """A cycle, and the same cycle on what it leaves."""
    steps: Options = {"ksp_ksp_type": "richardson", "ksp_ksp_max_it": 2, "ksp_ksp_norm_type": "none"}
    pc = create_pc(cycle.getOperators()[0], "twice_", {"pc_type": "ksp", "ksp_pc_type": "none", **steps})
    pc.getKSP().setPC(cycle)
    return pc


class Richardson:
    """A smoother for ``AuxiliarySpace``: one step with ``pc`` before the corrections, and one after."""

    def __init__(self, matrix: PETSc.Mat, pc: PETSc.PC) -> None:
        self._matrix, self._pc = matrix, pc
        self._residual, self._update = matrix.createVecs()

    def before(self, b: PETSc.Vec, y: PETSc.Vec, r: PETSc.Vec) -> None:
        self._pc.apply(b, y)
        self._matrix.mult(y, r)
        r.aypx(-1.0, b)

    def after(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(y, self._residual)
        self._residual.aypx(-1.0, b)
        self._pc.apply(self._residual, self._update)
        y.axpy(1.0, self._update)

    def describe(self) -> str:
        return f"one step of {self._pc.getType()} each way"

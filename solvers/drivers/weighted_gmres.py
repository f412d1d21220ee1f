"""GMRES that minimises a weighted residual, for systems whose rows have different units."""

from collections.abc import Mapping

from petsc4py import PETSc

from solvers.core.preconditioner import Preconditioner
from solvers.core.report import Control, SolverReport
from solvers.drivers.krylov import create_ksp, solve_linear


class WeightedGMRES:
    """Solves W A x = W b with the right preconditioner P^-1 W^-1. The weights may change between solves."""

    def __init__(self, matrix: PETSc.Mat, preconditioner: PETSc.PC, *, prefix: str = "") -> None:
        self._weights = weights = PETSc.Vec().createMPI(matrix.getSizes()[0], comm=matrix.comm)
        weighted = PETSc.Mat().createPython(matrix.getSizes(), _Weighted(matrix, weights), comm=matrix.comm)
        weighted.setUp()
        self._ksp = create_ksp(weighted, "gmres", _Unweighted(preconditioner, weights), prefix=prefix)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, weights: PETSc.Vec, control: Control) -> SolverReport:
        weights.copy(self._weights)
        return solve_linear(self._ksp, b * weights, x, name="gmres", control=control)


class _Weighted:
    def __init__(self, matrix: PETSc.Mat, weights: PETSc.Vec) -> None:
        self._matrix, self._weights = matrix, weights

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)
        y.pointwiseMult(y, self._weights)


class _Unweighted(Preconditioner):
    def __init__(self, preconditioner: PETSc.PC, weights: PETSc.Vec) -> None:
        self._preconditioner, self._weights, self._work = preconditioner, weights, weights.duplicate()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._work.pointwiseDivide(x, self._weights)
        self._preconditioner.apply(self._work, y)

    def describe(self) -> str:
        return "for the weighted system"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"preconditioner": self._preconditioner}

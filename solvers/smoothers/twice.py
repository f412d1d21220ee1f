"""Two steps of a stationary iteration."""

from collections.abc import Mapping

from petsc4py import PETSc

from solvers.core.preconditioner import Preconditioner


def twice(cycle: PETSc.PC) -> PETSc.PC:
    """A cycle, and the same cycle on what it leaves."""
    return _Twice(cycle).as_pc(cycle.getOperators()[0])


class _Twice(Preconditioner):
    def __init__(self, cycle: PETSc.PC) -> None:
        self._cycle, self._matrix = cycle, cycle.getOperators()[0]
        self._update, self._residual = self._matrix.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle.apply(x, y)
        self._matrix.mult(y, self._residual)
        self._residual.aypx(-1.0, x)
        self._cycle.apply(self._residual, self._update)
        y.axpy(1.0, self._update)

    def describe(self) -> str:
        return "two cycles"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"cycle": self._cycle}

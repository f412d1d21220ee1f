"""Scalar preconditioners applied to the components of a vector field."""

from collections.abc import Mapping, Sequence

from petsc4py import PETSc

from solvers.core.preconditioner import Preconditioner


class Componentwise(Preconditioner):
    """Applies ``inverses[i]`` to component i of a vector whose components alternate.

    It suits an operator that does not couple them. One PC may stand at several places, and is then set up
    and stored once.
    """

    def __init__(self, inverses: Sequence[PETSc.PC]) -> None:
        self._inverses = tuple(inverses)
        self._work = inverses[0].getOperators()[0].createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load, solution = self._work
        count = len(self._inverses)
        for i, inverse in enumerate(self._inverses):
            load.array_w[:] = x.array_r[i::count]
            inverse.apply(load, solution)
            y.array_w[i::count] = solution.array_r

    def describe(self) -> str:
        return f"one scalar preconditioner for each of {len(self._inverses)} components"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {f"component {self._inverses.index(pc)}": pc for pc in self._inverses}

"""Block preconditioners for a two-by-two system (Murphy, Golub and Wathen 2000)."""

from collections.abc import Mapping
from typing import Literal

from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.preconditioner import Preconditioner

type Shape = Literal["diagonal", "upper", "full"]


class BlockFactorisation(Preconditioner):
    """An approximate inverse of the nested matrix [[A, Bt], [B, D]].

    ``leading`` approximates the inverse of A, and ``schur`` that of S = B A^-1 Bt - D, which is positive
    for a saddle point. The shapes invert

    - ``diagonal``: diag(A, S), which is definite and so suits MINRES;
    - ``upper``: [[A, Bt], [0, -S]], for GMRES;
    - ``full``: [[I, 0], [B A^-1, I]] times ``upper``, at the price of a second solve with A.

    Either inverse keeps its own options prefix.
    """

    def __init__(
        self, matrix: PETSc.Mat, leading: PETSc.PC, schur: PETSc.PC, *, shape: Shape = "full"
    ) -> None:
        if matrix.getType() != PETSc.Mat.Type.NEST or matrix.getNestSize() != (2, 2):
            raise SetupError("A block factorisation needs a nested matrix of two by two blocks.")
        if shape not in ("diagonal", "upper", "full"):
            raise SetupError(f"The shape '{shape}' is none of diagonal, upper and full.")
        self._leading, self._schur, self._shape = leading, schur, shape
        self._Bt, self._B = matrix.getNestSubMatrix(0, 1), matrix.getNestSubMatrix(1, 0)
        self._fields = matrix.getNestISs()[0]
        self._work = self._B.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        f, g = (x.getSubVector(field) for field in self._fields)
        u, p = (y.getSubVector(field) for field in self._fields)
        self._solve(f, g, u, p)
        for whole, parts in ((x, (f, g)), (y, (u, p))):
            for field, part in zip(self._fields, parts, strict=True):
                whole.restoreSubVector(field, part)

    def _solve(self, f: PETSc.Vec, g: PETSc.Vec, u: PETSc.Vec, p: PETSc.Vec) -> None:
        if self._shape == "diagonal":
            self._leading.apply(f, u)
            self._schur.apply(g, p)
            return
        r, s = self._work
        if self._shape == "full":
            self._leading.apply(f, u)
            self._B.mult(u, s)
        else:
            s.zeroEntries()
        s.axpy(-1.0, g)
        self._schur.apply(s, p)
        self._Bt.mult(p, r)
        r.aypx(-1.0, f)
        self._leading.apply(r, u)

    def describe(self) -> str:
        return f"block factorisation, {self._shape}"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"leading block": self._leading, "Schur complement": self._schur}

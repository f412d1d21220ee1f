"""The inverse of a sum of two fractional powers (Budisa, Hu, Kuchta, Mardal and Zikatanov 2022)."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.options import Options, create_pc
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.direct import factorise
from solvers.papers.rational_approximation.rational import approximate

_REPLICATED_UP_TO = 20_000  # rows; a smaller system is solved faster by each rank on its own


class FractionalInverse(Preconditioner):
    """(a A^s + b A^t)^-1, where powers of A are taken in the eigenvectors of A u = x M u.

    A and M are symmetric positive definite, s and t lie in [-1, 1], and a and b are not negative. With
    1 / (a x^s + b x^t) ~ c + sum of c_i / (x - p_i), the action is

        c M^-1 + sum of c_i (A - p_i M)^-1.

    Every eigenvalue is matched to the relative ``tolerance``, so the result is positive definite.
    ``lowest`` and ``highest`` bound the eigenvalues; those not given are estimated. Each pole costs one
    sparse factorisation, whose options prefix is ``prefix``. That suits a surface, not a large volume.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        M: PETSc.Mat,
        *,
        a: float,
        s: float,
        b: float = 0.0,
        t: float = 0.0,
        tolerance: float = 0.02,
        lowest: float | None = None,
        highest: float | None = None,
        prefix: str = "fractional_",
    ) -> None:
        if not (abs(s) <= 1 and abs(t) <= 1 and min(a, b) >= 0 and 0 < a + b < np.inf):
            raise SetupError("A fractional inverse needs s and t in [-1, 1], and a, b >= 0 with a + b > 0.")
        self._A, self._prefix, self._title = A, prefix, f"({a:g} A^{s:g} + {b:g} A^{t:g})^-1"
        self._mass = self._inverse(M)
        highest = highest or _spectral_radius(A, M, self._mass)
        lowest = lowest or 1 / _spectral_radius(M, A, self._inverse(A))
        self.fractions = approximate(
            lambda x: 1 / (a * x**s + b * x**t), lowest, max(highest, lowest), tolerance
        )
        self._terms = [self._shifted(A, M, pole) for pole in self.fractions.poles]
        self._work = A.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        R, (w, product) = self.fractions, self._work
        self._mass.apply(x, y)
        if R.slope:
            self._A.mult(y, product)
            self._mass.apply(product, w)
        y.scale(R.constant)
        if R.slope:
            y.axpy(R.slope, w)
        for residue, (inverse, pair) in zip(R.residues, self._terms, strict=True):
            if pair is None:
                inverse.apply(x, w)
                y.axpy(residue.real, w)
            else:
                pair[0].array[: x.local_size] = x.array_r
                inverse.apply(*pair)
                real, imaginary = pair[1].array.reshape(2, -1)
                y.array[:] += residue.real * real - residue.imag * imaginary

    def describe(self) -> str:
        R = self.fractions
        return f"rational approximation of {self._title}: {R.poles.size} poles, relative error {R.error:.0e}"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"first pole": self._terms[0][0]} if self._terms else {}

    def _shifted(
        self, A: PETSc.Mat, M: PETSc.Mat, pole: complex
    ) -> tuple[PETSc.PC, tuple[PETSc.Vec, ...] | None]:
        """(A - pole M)^-1. A complex pole gets the real form of twice the size, and vectors for it."""
        shifted = A.copy()
        shifted.axpy(-pole.real, M)
        if not pole.imag:
            return self._inverse(shifted), None
        blocks = [[shifted, pole.imag * M], [-pole.imag * M, shifted]]
        doubled = PETSc.Mat().createNest(blocks, comm=A.comm).convert(PETSc.Mat.Type.AIJ)
        return factorise(doubled, ordering="amf", prefix=self._prefix), doubled.createVecs()

    def _inverse(self, matrix: PETSc.Mat) -> PETSc.PC:
        if matrix.getSize()[0] > _REPLICATED_UP_TO:
            return factorise(matrix, symmetry="definite", ordering="amf", prefix=self._prefix)
        options: Options = {
            "pc_type": "cholesky",
            "pc_factor_mat_ordering_type": "nd",
            "pc_factor_zeropivot": 0.0,
        }
        if matrix.comm.size > 1:
            options = {
                "pc_type": "redundant",
                **{f"redundant_{key}": value for key, value in options.items()},
            }
        return create_pc(matrix, self._prefix, options)


def _spectral_radius(A: PETSc.Mat, M: PETSc.Mat, inverse: PETSc.PC) -> float:
    """A bound on the eigenvalues of M^-1 A: twice what the power method finds, which is from below."""
    x, y = A.createVecs()
    low, high = x.getOwnershipRange()
    x.array[:] = np.sin(np.arange(low, high, dtype=float) ** 2 + 1)  # the same on any number of ranks
    for _ in range(20):
        A.mult(x, y)
        inverse.apply(y, x)
        x.normalize()
    A.mult(x, y)
    energy = x.dot(y)
    M.mult(x, y)
    radius = 2 * energy / x.dot(y)
    if not 0 < radius < np.inf:
        raise SetupError("A fractional inverse needs two symmetric positive definite matrices.")
    return float(radius)

"""The inverse of a sum of two fractional powers (Budisa, Hu, Kuchta, Mardal and Zikatanov 2022)."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import numpy as np
from petsc4py import PETSc

from solvers.core.errors import SetupError
from solvers.core.options import Options, create_pc, given_options
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.direct import factorise
from solvers.drivers.gathered import GatheredFactors, small_inverse
from solvers.papers.rational_approximation.rational import Array, approximate
from solvers.papers.rational_approximation.shifted import ShiftedMultigrid, WeakCycleError

_SMALL = 20_000  # rows; up to there one rank solves a system fastest
_FEW_RANKS = 4  # MUMPS is three times as fast as multigrid, but more ranks than these hardly help it
_INEXACT = 0.2  # the part of the tolerance that is left to multigrid
_CHOLESKY: Options = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}


class FractionalInverse(Preconditioner):
    """(a A^s + b A^t)^-1, where powers of A are taken in the eigenvectors of A u = x M u.

    A and M are symmetric positive definite, s and t lie in [-1, 1], and a and b are not negative. With
    1 / (a x^s + b x^t) ~ c + sum of c_i / (x - p_i), the action is

        c M^-1 + sum of c_i (A - p_i M)^-1.

    Every eigenvalue is matched to the relative ``tolerance``, so the result is positive definite.
    ``lowest`` and ``highest`` bound the eigenvalues; those not given are estimated. Each pole costs one
    sparse factorisation, whose options prefix is ``prefix``. That suits a surface, not a large volume.
    Up to 20,000 rows, the poles are dealt out to the ranks. Above that, on more than four ranks, multigrid
    replaces the factors if it converges well. The option ``<prefix>multigrid`` overrides this rule.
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
        self._mass = self._local_inverse(M) or self._inverse(M)
        multigrid = _takes_multigrid(A, prefix)
        highest = highest or _spectral_radius(A, M, self._mass)
        if not lowest:
            rough = _by_multigrid(A, M, np.zeros(1), np.ones(1), 0.01, prefix) if multigrid else None
            lowest = 1 / _spectral_radius(M, A, rough or self._inverse(A))
        bounds = lowest, max(highest, lowest)
        fit = partial(approximate, lambda x: 1 / (a * x**s + b * x**t), *bounds)
        self._together: PETSc.PC | None = None
        if multigrid:
            with suppress(SetupError):  # Real poles may not reach the tolerance.
                R = self.fractions = fit((1 - _INEXACT) * tolerance, real=True)
                accuracy = _INEXACT * tolerance / max(R.cancellation(*bounds), 1)
                self._together = _by_multigrid(A, M, -R.poles.real, R.residues.real, accuracy, prefix)
        if not self._together:
            self.fractions = fit(tolerance)
            self._together = self._dealt_out(A, M)
        self._terms = [] if self._together else [self._shifted(A, M, pole) for pole in self.fractions.poles]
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
        if self._together:
            self._together.apply(x, w)
            y.axpy(1.0, w)
            return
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
        if self._together:
            return {"all poles": self._together}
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

    def _dealt_out(self, A: PETSc.Mat, M: PETSc.Mat) -> PETSc.PC | None:
        """The sum over the poles, if they are real and there are several ranks to share small factors."""
        R, chosen = self.fractions, given_options(self._prefix, ["pc_type"])
        if A.comm.size == 1 or A.size[0] > _SMALL or chosen or not R.poles.size or R.poles.imag.any():
            return None
        terms = ((c, A - pole * M) for c, pole in zip(R.residues.real, R.poles.real.tolist(), strict=True))
        return GatheredFactors(terms, self._prefix, _CHOLESKY).as_pc(A)

    def _local_inverse(self, matrix: PETSc.Mat) -> PETSc.PC | None:
        """That of a matrix which couples no ranks, such as the mass matrix of a discontinuous space."""
        comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        if comm.size == 1:
            return None
        columns = matrix.getValuesCSR()[1]
        if comm.allreduce(np.count_nonzero((columns < first) | (columns >= last))):
            return None
        options = {f"sub_{key}": value for key, value in _CHOLESKY.items()}
        return create_pc(matrix, f"{self._prefix}mass_", {"pc_type": "bjacobi", **options})

    def _inverse(self, matrix: PETSc.Mat) -> PETSc.PC:
        if matrix.size[0] > _SMALL:
            return factorise(matrix, symmetry="definite", ordering="amf", prefix=self._prefix)
        return small_inverse(matrix, self._prefix, _CHOLESKY)


def _takes_multigrid(A: PETSc.Mat, prefix: str) -> bool:
    large = A.comm.size > _FEW_RANKS and A.size[0] > _SMALL
    return PETSc.Options(prefix or None).getBool(
        "multigrid", large and not given_options(prefix, ["pc_type"])
    )


def _by_multigrid(
    A: PETSc.Mat, M: PETSc.Mat, shifts: Array, weights: Array, accuracy: float, prefix: str
) -> PETSc.PC | None:
    if shifts.size:
        with suppress(WeakCycleError):
            return ShiftedMultigrid(A, M, shifts, weights, accuracy=accuracy, prefix=prefix).as_pc(A)
    return None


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

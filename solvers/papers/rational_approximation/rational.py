"""Rational approximation of a positive function, in partial fractions and to a relative tolerance."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import baryrat
import numpy as np
from numpy.typing import NDArray

from solvers.core.errors import SetupError

type Array = NDArray[np.float64]
type Poles = NDArray[np.complex128]

_MOST_POLES = 60


@dataclass(frozen=True)
class PartialFractions:
    """R(x) = constant + slope x + the sum of Re(residue / (x - pole)).

    Of two conjugate poles, only the one above the real axis is listed. ``error`` is the largest relative
    error found on the interval.
    """

    constant: float
    slope: float
    poles: Poles
    residues: Poles
    error: float

    def __call__(self, x: Array) -> Array:
        return self.constant + self.slope * x + (self.residues / (x[:, None] - self.poles)).real.sum(axis=1)

    def cancellation(self, low: float, high: float) -> float:
        """The most by which R magnifies a relative error of its fractions, on [low, high]."""
        x = np.geomspace(low, high, 400)
        return float((np.abs(self.residues / (x[:, None] - self.poles)).sum(axis=1) / self(x)).max())


def approximate(
    f: Callable[[Array], Array], low: float, high: float, tolerance: float, *, real: bool = False
) -> PartialFractions:
    """Few partial fractions within a relative ``tolerance`` of ``f`` on [low, high], with low > 0.

    The AAA algorithm proposes the poles. It can put some on the interval, and it controls only the absolute
    error, so the result could be negative where ``f`` is small. Hence poles near the interval are moved to
    the negative axis, the residues are fitted again in the relative sense, and the error is checked on a
    finer grid. Below a tolerance of 1, R is then positive. With ``real``, all poles are negative.
    """
    if not 0 < low <= high < np.inf or not 0 < tolerance < 1:
        raise SetupError("A rational approximation needs 0 < low <= high and a tolerance between 0 and 1.")
    centre, width = np.sqrt(low) * np.sqrt(high), 1.01 * np.sqrt(high / low)
    x = np.geomspace(1 / width, width, int(40 * np.log10(width)) + 3 * _MOST_POLES)
    fine = np.geomspace(1 / width, width, 4 * x.size + 1)
    values, checks, best = f(centre * x), f(centre * fine), np.inf
    for poles in _proposals(x, values / values.max(), real=real):
        for linear in (False, True):
            fit = _fit(x, values, poles, linear=linear)
            error = float(np.abs(fit(fine) / checks - 1).max())
            if error <= tolerance:
                return PartialFractions(
                    fit.constant, fit.slope / centre, poles * centre, fit.residues * centre, error
                )
            best = min(best, error)
    raise SetupError(
        f"No rational approximation on [{low:.1e}, {high:.1e}] reaches the relative error {tolerance:.0e}; "
        f"the best has {best:.0e}. Loosen the tolerance."
    )


def aaa_poles(x: Array, values: Array, tolerance: float, *, most: int = _MOST_POLES) -> Poles:
    """The poles of the AAA interpolant, whose error is within ``tolerance`` times the largest value."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        poles = np.asarray(baryrat.aaa(x, values, tol=tolerance, mmax=most + 1).poles(), complex)
    return poles[np.isfinite(poles)]


def _proposals(x: Array, values: Array, *, real: bool) -> Iterator[Poles]:
    """Ever larger sets of poles: AAA's, and evenly spread ones for ranges too wide for it."""
    yield np.empty(0, complex)
    for count in range(1, _MOST_POLES + 1):
        poles = aaa_poles(x, values, 1e-15, most=count)
        poles = poles[(poles.imag >= 0) & (np.abs(poles) < 1e6 * x[-1])]
        near = np.abs(np.angle(poles)) < np.pi / 4
        yield np.where(real | near | (poles.imag < 1e-8 * np.abs(poles)), -np.abs(poles), poles)
        yield -np.geomspace(x[0] / np.sqrt(count), x[-1] * np.sqrt(count), count).astype(complex)


def _fit(x: Array, values: Array, poles: Poles, *, linear: bool) -> PartialFractions:
    fractions, paired = 1 / (x[:, None] - poles), poles.imag > 0
    basis = np.column_stack([np.ones_like(x), x * linear, fractions.real, -fractions.imag[:, paired]])
    basis /= values[:, None]
    norms = np.linalg.norm(basis, axis=0)
    norms[norms == 0] = 1.0
    c = np.linalg.lstsq(basis / norms, np.ones_like(x), rcond=1e-15)[0] / norms
    residues = c[2 : 2 + poles.size].astype(complex)
    residues[paired] += 1j * c[2 + poles.size :]
    return PartialFractions(float(c[0]), float(c[1]) * linear, poles, residues, np.nan)

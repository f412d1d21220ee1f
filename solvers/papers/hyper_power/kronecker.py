"""Kronecker products and sums that are never formed.

Factors come in the order of ``numpy.kron``: a vector is a C-ordered array, and factor a acts on axis a.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.errors import SetupError
from solvers.papers.hyper_power.matrix_free import MatrixFree
from solvers.papers.hyper_power.mode_product import Factor, Matrix, contract
from solvers.papers.hyper_power.threads import Array, Workspace, in_parallel

type Factors = Sequence[Matrix | Factor]

# Quadrature points that a thread treats at a time.
_SLAB = 260_000


class KroneckerProduct(MatrixFree):
    """A_0 x A_1 x ..., of any shapes. With d dense factors of order m, it takes 2 d m^(d+1) flops."""

    def __init__(self, factors: Factors, *, workspace: Workspace | None = None) -> None:
        self.factors = _as_factors(factors)
        self.rows = tuple(factor.rows for factor in self.factors)
        self.columns = tuple(factor.columns for factor in self.factors)
        self.shape = (math.prod(self.rows), math.prod(self.columns))
        self._workspace = workspace or Workspace()

    def act(self, x: Array, out: Array) -> Array:
        return contract(self.factors, x.reshape(self.columns), out, self._workspace)

    @cached_property
    def T(self) -> "KroneckerProduct":
        return KroneckerProduct([factor.T for factor in self.factors], workspace=self._workspace)


class KroneckerSum(MatrixFree):
    """The sum over a of M_0 x ... x K_a x ... x M_(d-1), in 3 d - 2 mode products.

    ``stiffness`` holds the square matrices K, and ``mass`` the M, which are identities by default.
    """

    def __init__(
        self, stiffness: Factors, mass: Factors | None = None, *, workspace: Workspace | None = None
    ) -> None:
        self.stiffness = _as_factors(stiffness)
        self.sizes = tuple(factor.rows for factor in self.stiffness)
        self.mass = _as_factors([np.eye(size) for size in self.sizes] if mass is None else mass)
        shapes = [[factor.matrix.shape for factor in factors] for factors in (self.stiffness, self.mass)]
        if shapes != 2 * [[(size, size) for size in self.sizes]]:
            raise SetupError(
                "A Kronecker sum needs square stiffness and mass matrices of the same orders, "
                f"not {shapes[0]} and {shapes[1]}."
            )
        self.shape = (math.prod(self.sizes),) * 2
        self._workspace = workspace or Workspace()

    def act(self, x: Array, out: Array) -> Array:
        # After each axis, ``total`` is the sum over the axes so far and ``x`` has met their mass matrices.
        total, x = out.reshape(self.sizes), x.reshape(self.sizes)
        first, second = (self._workspace.array(f"3 axes {index}", self.sizes) for index in range(2))
        self.stiffness[0].act(x, 0, total)
        for axis in range(1, len(self.sizes)):
            x = self.mass[axis - 1].act(x, axis - 1, first)
            self.mass[axis].act(total, axis, second)
            self.stiffness[axis].act(x, axis, total)
            total += second
            first, second = second, first
        return out

    @cached_property
    def T(self) -> "KroneckerSum":
        stiffness, mass = ([factor.T for factor in factors] for factors in (self.stiffness, self.mass))
        return KroneckerSum(stiffness, mass, workspace=self._workspace)


class WeightedKronecker(MatrixFree):
    """(F_0 x F_1 x ...)^T diag(weights) (G_0 x G_1 x ...): a bilinear form by sum factorisation.

    ``test`` (F) and ``trial`` (G) hold basis functions at the quadrature points of two or more axes, a row
    for each point. ``weights`` broadcasts to the grid of points, which is visited a slab at a time.
    """

    def __init__(
        self, test: Factors, weights: ArrayLike, trial: Factors, *, workspace: Workspace | None = None
    ) -> None:
        self._test, self._trial = KroneckerProduct(test), KroneckerProduct(trial)
        if self._test.rows != self._trial.rows or len(self._test.rows) < 2:
            raise SetupError(
                "Test and trial functions need the same grid of points, with two axes or more, "
                f"not {self._test.rows} and {self._trial.rows}."
            )
        self._weights = np.broadcast_to(np.asarray(weights, dtype=np.float64), self._test.rows)
        self.shape = (self._test.shape[1], self._trial.shape[1])
        self._workspace = workspace or Workspace()

    def act(self, x: Array, out: Array) -> Array:
        scratch, weights = self._workspace, self._weights
        spread, *spread_slab = self._trial.factors
        gather, *gather_slab = self._test.T.factors
        planes = len(weights)
        source = scratch.array("trial planes", (planes, *self._trial.columns[1:]))
        target = scratch.array("test planes", (planes, *self._test.columns[1:]))
        step = max(1, _SLAB * planes // weights.size)

        def task(part: range) -> None:
            for index in part:
                slab = slice(index * step, (index + 1) * step)
                values = scratch.array("points", weights[slab].shape)
                contract(spread_slab, source[slab], values, scratch)
                values *= weights[slab]
                contract(gather_slab, values, target[slab], scratch)

        spread.act(x.reshape(self._trial.columns), 0, source)
        in_parallel(task, math.ceil(planes / step), flops=50.0 * weights.size)
        return gather.act(target, 0, out)

    @cached_property
    def T(self) -> "WeightedKronecker":
        test, trial = self._trial.factors, self._test.factors
        return WeightedKronecker(test, self._weights, trial, workspace=self._workspace)


def _as_factors(factors: Factors) -> list[Factor]:
    if not len(factors):
        raise SetupError("A Kronecker operator needs at least one factor.")
    return [factor if isinstance(factor, Factor) else Factor(factor) for factor in factors]

"""The two spline bases of one axis, and their one-dimensional matrices.

N has the full degree and vanishes at both ends; it serves the velocity component along the axis. M has one
degree less and unit integrals, so that N' = M D for a matrix of differences D. It serves everything else.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.sparse import csr_array, diags_array

from solvers.papers.hyper_power.threads import Array


@dataclass(frozen=True)
class Axis:
    """Splines of the highest smoothness on [0, length]. ``no_slip`` lists the ends (0, 1) that grip.

    A table, as ``N``, ``M`` and ``dM`` return it, has a row for each point and a column for each function.
    """

    length: float
    cells: int
    degree: int
    no_slip: tuple[int, ...] = (0, 1)

    @property
    def h(self) -> float:
        return self.length / self.cells

    @property
    def size(self) -> int:
        """The number of functions in M. N has one fewer."""
        return self.cells + self.degree - 1

    def gauss(self, order: int) -> tuple[Array, Array]:
        """Points and weights of the Gauss-Legendre rule with ``order`` points in each cell."""
        points, weights = np.polynomial.legendre.leggauss(order)
        in_cells = np.add.outer(np.arange(self.cells), (points + 1) / 2)
        return self.h * in_cells.ravel(), np.tile(weights * self.h / 2, self.cells)

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The rule that is exact for the product of any two functions."""
        return self.gauss(self.degree + 1)

    def N(self, x: ArrayLike) -> csr_array:
        return self._bsplines(self.degree, x)[:, 1:-1]

    def M(self, x: ArrayLike) -> csr_array:
        return self._bsplines(self.degree - 1, x) @ diags_array(1 / self.one)

    def dM(self, x: ArrayLike) -> csr_array:
        lower = self._bsplines(self.degree - 2, x) @ diags_array(1 / self._integrals(self.degree - 2))
        differences = diags_array([-1.0, 1.0], offsets=[0, 1], shape=(self.size - 1, self.size))
        return lower @ differences @ diags_array(1 / self.one)

    @cached_property
    def one(self) -> Array:
        """The coefficients in M of the constant 1."""
        return self._integrals(self.degree - 1)

    @cached_property
    def D(self) -> csr_array:
        return diags_array([1.0, -1.0], offsets=[0, -1], shape=(self.size, self.size - 1), format="csr")

    @cached_property
    def mass_M(self) -> csr_array:
        return self._gram(self.M(self.quadrature[0]))

    @cached_property
    def mass_N(self) -> csr_array:
        return self._gram(self.N(self.quadrature[0]))

    @cached_property
    def stiffness_N(self) -> csr_array:
        return self.D.T @ self.mass_M @ self.D

    def stiffness_M(self, penalty: float) -> csr_array:
        """(M', M') with Nitsche's terms."""
        value, traction = self.nitsche(penalty)
        return self._gram(self.dM(self.quadrature[0])) + value.T @ traction + traction.T @ value

    def nitsche(self, penalty: float) -> tuple[csr_array, csr_array]:
        """The tables of v and of t(v) = penalty v / h - dv/dn at the no-slip ends.

        Nitsche's terms for a tangential component are mu (u t(v) + t(u) v).
        """
        ends = np.array([0.0, self.length])
        value, outward = self.M(ends), diags_array([-1.0, 1.0]) @ self.dM(ends)
        return value[list(self.no_slip)], (penalty / self.h * value - outward)[list(self.no_slip)]

    @cached_property
    def least_penalty(self) -> float:
        """The penalty above which ``stiffness_M`` is positive definite."""
        if not self.no_slip:
            return 0.0
        # The penalty adds to one diagonal entry at each wall, so the other functions can be eliminated.
        T = self.stiffness_M(0.0).toarray()
        at_wall = np.isin(np.arange(self.size), [end * (self.size - 1) for end in self.no_slip])
        coupling = T[~at_wall][:, at_wall]
        eliminated = coupling.T @ np.linalg.solve(T[~at_wall][:, ~at_wall], coupling)
        deficit = scipy.linalg.eigvalsh(eliminated - T[at_wall][:, at_wall]).max()
        return float(deficit * self.h * self.one[0] ** 2 / 2)

    def _gram(self, table: csr_array) -> csr_array:
        return csr_array(table.T @ diags_array(self.quadrature[1]) @ table)

    def _knots(self, degree: int) -> Array:
        return np.pad(np.linspace(0, self.length, self.cells + 1), degree, mode="edge")

    def _integrals(self, degree: int) -> Array:
        knots = self._knots(degree)
        return (knots[degree + 1 :] - knots[: -degree - 1]) / (degree + 1)

    def _bsplines(self, degree: int, x: ArrayLike) -> csr_array:
        return BSpline.design_matrix(np.clip(x, 0, self.length), self._knots(degree), degree)

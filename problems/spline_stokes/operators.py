"""The Stokes matrix [[A, B], [B^T, 0]], whose second unknown is minus the pressure.

A is the form 2 mu (sym grad u, sym grad v) with Nitsche's terms, and B^T u is (div u, q).
"""

from collections.abc import Sequence
from itertools import combinations, permutations
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack, vstack

from problems.spline_stokes.data import Formula, wall_quadrature
from problems.spline_stokes.spaces import Points, Spaces
from solvers.papers.hyper_power.kronecker import KroneckerProduct, KroneckerSum, WeightedKronecker
from solvers.papers.hyper_power.matrix_free import SymmetricOperator
from solvers.papers.hyper_power.mode_product import Factor
from solvers.papers.hyper_power.threads import Array


class ViscousTerm(Protocol):
    def __call__(self, u: Sequence[Array], divergence: Array, out: Sequence[Array]) -> None:
        """Overwrite ``out`` with A u. ``divergence`` holds B^T u."""


def stokes_operator(spaces: Spaces, viscous: ViscousTerm) -> SymmetricOperator:
    """The whole matrix. B is the pressure's mass matrix followed by differences."""
    mass = KroneckerProduct([axis.mass_M for axis in spaces.axes], workspace=spaces.workspace)

    def action(x: Array, y: Array) -> None:
        (*u, q), (*forces, divergence) = spaces.split(x), spaces.split(y)
        mass.act(spaces.divergence(u, spaces.workspace.array("scalar", q.shape)), divergence)
        viscous(u, divergence, forces)
        moments = mass.act(q, spaces.workspace.array("scalar", q.shape))
        for c, force in enumerate(forces):
            spaces.add_derivative_transpose(moments, c, force)

    return SymmetricOperator(spaces.size, action)


class KroneckerViscosity:
    """A for a constant viscosity: mu (grad u, grad v) + mu (div u, div v), as nothing crosses the walls."""

    def __init__(self, spaces: Spaces, mu: float, penalty: float) -> None:
        self._spaces, self._mu = spaces, mu
        stiffness_N = [Factor(axis.stiffness_N) for axis in spaces.axes]
        stiffness_M = [Factor(axis.stiffness_M(penalty)) for axis in spaces.axes]
        mass_N = [Factor(axis.mass_N) for axis in spaces.axes]
        mass_M = [Factor(axis.mass_M) for axis in spaces.axes]
        self._laplacians = [
            KroneckerSum(
                spaces.pick(c, stiffness_N, stiffness_M),
                spaces.pick(c, mass_N, mass_M),
                workspace=spaces.workspace,
            )
            for c in range(spaces.dim)
        ]

    def __call__(self, u: Sequence[Array], divergence: Array, out: Sequence[Array]) -> None:
        for c, (laplacian, force) in enumerate(zip(self._laplacians, out, strict=True)):
            laplacian.act(u[c], force)
            self._spaces.add_derivative_transpose(divergence, c, force)
            force *= self._mu


class QuadratureViscosity:
    """A for any viscosity, by sum factorisation with degree + 1 Gauss points in each cell and direction.

    Each strain is one Kronecker product of tables. A normal strain lies in the pressure space. For the shear
    strain du_c/dx_d + du_d/dx_c, the two components are interleaved as on a staggered grid, and so are the
    tables of N and M'.
    """

    def __init__(self, spaces: Spaces, viscosity: Formula, penalty: float) -> None:
        self._spaces = spaces
        points, weights = spaces.quadrature()
        mu = viscosity.tabulate(points)
        plain = spaces.tables(spaces.dim, points)
        staggered = [_interleave(axis.dM(x), axis.N(x)) for axis, x in zip(spaces.axes, points, strict=True)]
        self._normal = self._form(plain, mu, plain, weights)
        self._shear = {}
        for pair in combinations(range(spaces.dim), 2):
            tables = [(staggered if a in pair else plain)[a] for a in range(spaces.dim)]
            self._shear[pair] = self._form(tables, mu, tables, weights)
        self._walls = [
            (c, self._nitsche(c, normal, viscosity, penalty))
            for c, normal in permutations(range(spaces.dim), 2)
            if spaces.axes[normal].no_slip
        ]

    def __call__(self, u: Sequence[Array], divergence: Array, out: Sequence[Array]) -> None:
        spaces, scratch = self._spaces, self._spaces.workspace.array
        for c, force in enumerate(out):
            strain = spaces.derivative(u[c], c, scratch("strain", divergence.shape))
            stress = self._normal.act(strain, scratch("stress", strain.shape))
            stress *= 2
            force[...] = 0
            spaces.add_derivative_transpose(stress, c, force)
        for pair, form in self._shear.items():
            shape = tuple(2 * m - 1 if a in pair else m for a, m in enumerate(divergence.shape))
            places = {
                c: tuple(slice(int(a == c), None, 2 if a in pair else 1) for a in range(spaces.dim))
                for c in pair
            }
            strain = scratch("strain", shape)
            strain[...] = 0
            for c, place in places.items():
                strain[place] = u[c]
            stress = form.act(strain, scratch("stress", shape))
            for c, place in places.items():
                out[c][...] += stress[place]
        for c, form in self._walls:
            out[c][...] += form.act(u[c], scratch("stress", u[c].shape))

    def _nitsche(self, c: int, normal: int, viscosity: Formula, penalty: float) -> WeightedKronecker:
        """mu (u t(v) + t(u) v) for one component. Each wall's points are listed twice, once for each term."""
        axis = self._spaces.axes[normal]
        points, weights = wall_quadrature(self._spaces, normal, 2 * axis.no_slip)
        test = self._spaces.tables(c, points)
        trial = list(test)
        value, traction = axis.nitsche(penalty)
        test[normal], trial[normal] = vstack([traction, value]), vstack([value, traction])
        return self._form(test, viscosity(points), trial, weights)

    def _form(
        self, test: Sequence[csr_array], mu: Array, trial: Sequence[csr_array], weights: Points
    ) -> WeightedKronecker:
        weighted = [diags_array(w) @ table for w, table in zip(weights, test, strict=True)]
        return WeightedKronecker(weighted, mu, trial, workspace=self._spaces.workspace)


def _interleave(even: csr_array, odd: csr_array) -> csr_array:
    places = np.concatenate([2 * np.arange(even.shape[1]), 2 * np.arange(odd.shape[1]) + 1])
    return hstack([even, odd], format="csr")[:, np.argsort(places)]

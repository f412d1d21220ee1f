"""The Kronecker operators in the basis that fast diagonalisation finds.

There every mass matrix is the identity and the vector Laplacian L is diagonal. What is left of B is one mode
product for each component, and A = L + B B^T for a unit viscosity. So a whole preconditioner changes basis
once on the way in and once on the way out, however many products it makes in between.
"""

from functools import reduce

import numpy as np

from problems.spline_stokes.spaces import Sampler, Spaces
from solvers.papers.hyper_power.fast_diagonalisation import FastDiagonalisation, Modes
from solvers.papers.hyper_power.kronecker import KroneckerProduct
from solvers.papers.hyper_power.mode_product import Factor
from solvers.papers.hyper_power.threads import Array


class ModalStokes:
    """The Stokes operators of unit viscosity, and the change of basis to them.

    The change of basis takes up the viscosity. It divides each velocity function by the root of the mean of
    mu on its support, and each pressure function by that of 1 / mu. This is exact if the viscosity is
    constant, and right to leading order if it is smooth.

    ``along`` and ``across`` hold each axis's modes of N and of M, and ``laplacian`` the diagonal of L.
    """

    def __init__(self, spaces: Spaces, viscosity: Sampler, penalty: float) -> None:
        self.spaces = spaces
        modes = {
            axis: (Modes.of(axis.stiffness_N, axis.mass_N), Modes.of(axis.stiffness_M(penalty), axis.mass_M))
            for axis in set(spaces.axes)
        }
        along, across = zip(*(modes[axis] for axis in spaces.axes), strict=True)
        inverses = [
            FastDiagonalisation(spaces.pick(c, along, across), workspace=spaces.workspace)
            for c in range(spaces.dim)
        ]
        self.laplacian = np.concatenate([inverse.eigenvalues.ravel() for inverse in inverses])
        self.along, self.across = along, across
        self._bases = [inverse.eigenvectors for inverse in inverses]
        self._bases.append(KroneckerProduct([modes.vectors for modes in across], workspace=spaces.workspace))
        self._derivatives = [
            Factor(M.vectors.matrix.T @ (axis.mass_M @ axis.D @ N.vectors.matrix))
            for axis, N, M in zip(spaces.axes, along, across, strict=True)
        ]
        self._scales = [_local_mean(spaces, viscosity, c) ** -0.5 for c in range(spaces.dim)]
        self._scales.append(_local_mean(spaces, lambda x: 1 / viscosity(x), spaces.dim) ** -0.5)

    def to_modes(self, residual: Array, out: Array) -> Array:
        """Transform a whole load or residual."""
        fields = zip(self.spaces.split(residual), self.spaces.split(out), strict=True)
        for (field, modal), basis, scale in zip(fields, self._bases, self._scales, strict=True):
            basis.T.act(
                np.multiply(field, scale, out=self.spaces.workspace.array("scalar", field.shape)), modal
            )
        return out

    def from_modes(self, solution: Array, out: Array) -> Array:
        """Transform a whole solution back: the transpose of ``to_modes``."""
        fields = zip(self.spaces.split(solution), self.spaces.split(out), strict=True)
        for (modal, field), basis, scale in zip(fields, self._bases, self._scales, strict=True):
            basis.act(modal, field)
            field *= scale
        return out

    def residual_norm(self, residual: Array) -> float:
        """The norm dual to mu |grad u|^2 + p^2 / mu. A ratio of two does not depend on the units."""
        modal = self.to_modes(residual, np.empty(residual.size))
        modal[: self.laplacian.size] /= np.sqrt(self.laplacian)
        return float(np.sqrt(np.einsum("i,i", modal, modal)))

    def gradient(self, q: Array, out: Array) -> Array:
        """B q."""
        q = q.reshape(self.spaces.shapes[-1])
        for c, component in enumerate(self.spaces.split(out)):
            self._derivatives[c].T.act(q, c, component)
        return out

    def divergence(self, u: Array, out: Array) -> Array:
        """B^T u."""
        first, *others = self.spaces.split(u)
        self._derivatives[0].act(first, 0, out)
        for c, component in enumerate(others, start=1):
            out += self._derivatives[c].act(component, c, self.spaces.workspace.array("slope", out.shape))
        return out

    def viscous(self, u: Array, out: Array) -> Array:
        """A u."""
        scratch = self.spaces.workspace.array
        divergence = self.divergence(u, scratch("scalar", self.spaces.shapes[-1]))
        self.gradient(divergence, out)
        out += np.multiply(self.laplacian, u, out=scratch("velocity", u.shape))
        return out

    def schur(self, q: Array, out: Array) -> Array:
        """B^T L^-1 B q."""
        u = self.gradient(q, self.spaces.workspace.array("velocity", self.laplacian.shape))
        u /= self.laplacian
        return self.divergence(u, out)

    def block_diagonal(self) -> Array:
        """The diagonal blocks of A, which are diagonal here."""
        diagonal = self.laplacian.copy()
        for c, component in enumerate(self.spaces.split(diagonal)):
            component += np.ix_(*(N.values for N in self.along))[c]
        return diagonal

    def constant_pressure(self) -> Array:
        """The unit vector that spans the null space of B."""
        integrals = [M.vectors.matrix.sum(axis=0) for M in self.across]
        return reduce(np.multiply.outer, [one / np.linalg.norm(one) for one in integrals]).ravel()


def _local_mean(spaces: Spaces, function: Sampler, field: int) -> Array:
    """For each basis function, the mean of ``function`` weighted with its square."""
    points, weights = spaces.quadrature()
    sample = function([x[:2] for x in points])
    if sample.size == 1:
        return sample
    squares = [table.power(2) for table in spaces.tables(field, points)]
    normalised = [table.multiply(1 / (w @ table)) for table, w in zip(squares, weights, strict=True)]
    return spaces.moments(function, points, weights, normalised)

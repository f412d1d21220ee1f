"""Algebraic flux correction: conservative schemes for linear elements that make no new extrema.

Diffusion d_ij = max(a_ij, 0, a_ji) on each edge turns a convection-diffusion matrix into an M-matrix, whose
solutions obey the maximum principle but are smeared. The difference to the accurate scheme is a sum of
fluxes f_ij = -f_ji between neighbours. As much of each flux is put back as local bounds allow, and whatever
one node gains its neighbour loses.

Arrays hold the values at a rank's own nodes. All methods are collective.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.matrices.edges import Array, Edges

type Jumps = tuple[NDArray[np.integer], Array]
"""For values relative to local levels: some edges (i, j), and the level at j less that at i."""

_SLOPE_RATIO = 2.0  # spares linear functions, unless a node's neighbours lie twice as far on one side
_MOST_PASSES = 20
_SMALL_GAIN = 0.01


class FluxCorrection:
    """The limiters for a ``matrix`` assembled without the Dirichlet conditions at the nodes ``fixed``.

    ``points`` has the position of each node as a row. ``low_order`` is the M-matrix. It has the row sums
    and the column sums of ``matrix``. ``losses`` are the latter, if they are known without their rounding.
    """

    def __init__(
        self, matrix: PETSc.Mat, points: Array, fixed: NDArray[np.integer], *, losses: Array | None = None
    ) -> None:
        self._edges = edges = Edges(matrix)
        self._points, self._fixed, self._comm = points, fixed, matrix.comm.tompi4py()
        self._diffusion = np.maximum(np.maximum(edges.values, edges.transposed), 0.0)
        self._diffusion[edges.diagonal] = 0.0
        self._losses = edges.reduce(edges.transposed) if losses is None else losses
        self.low_order = edges.diffused(self._diffusion)

    def antidiffusion(self, u: Array, *, jumps: Jumps | None = None, sharpness: float = 1.0) -> Array:
        """The limited fluxes into each node, for the steady problem ``low_order u = b + antidiffusion(u)``.

        None enters a local maximum and none leaves a local minimum. A ``sharpness`` below 1 tightens the
        bounds, which adds diffusion near extrema and makes the fixed point easier to find.
        """
        edges = self._edges
        neighbours = self._at_columns(u, jumps)
        rise, fall = edges.reduce(neighbours, np.maximum) - u, edges.reduce(neighbours, np.minimum) - u
        rise[self._fixed], fall[self._fixed] = np.inf, -np.inf
        most = np.minimum(edges.at_rows(rise), -edges.at_columns(fall))
        least = np.maximum(edges.at_rows(fall), -edges.at_columns(rise))
        ratio = sharpness * _SLOPE_RATIO
        slopes = np.clip(self._smooth_slopes(edges.at_rows(u) - neighbours), ratio * least, ratio * most)
        return edges.reduce(self._diffusion * slopes)

    def limit_step(
        self,
        mass: Edges,
        step: float,
        *,
        change: Array,
        mean: Array,
        low: Array,
        envelope: list[Array],
        jumps: Jumps | None = None,
    ) -> tuple[Array, Array]:
        """Move a low-order time step towards an accurate one (Zalesak's limiter, repeated).

        The accurate step is ``mass change / step + matrix mean = b``. The low-order one, with the mass
        lumped, is backward Euler for ``low_order`` and ends at ``low``. Each node stays within the values
        that ``low`` and the arrays of ``envelope`` have on it and its neighbours.

        Returns the amount that each node gains, and the values at which reaction and outflow then act.
        """
        edges = self._edges
        lag = mean - low
        fluxes = mass.values * (edges.at_rows(change) - edges.at_columns(change)) + step * (
            edges.transposed * edges.at_rows(lag)
            - edges.values * edges.at_columns(lag)
            + self._diffusion * (edges.at_rows(low) - self._at_columns(low, jumps))
        )
        # Reaction and outflow exchange with the outside. The diagonal, otherwise unused, carries that flux.
        outside = fluxes[edges.diagonal] = -step * self._losses * lag

        lumped = mass.reduce(mass.values)
        upper = edges.reduce(self._at_columns(np.max([low, *envelope], axis=0), jumps), np.maximum)
        lower = edges.reduce(self._at_columns(np.min([low, *envelope], axis=0), jumps), np.minimum)
        gain = np.zeros_like(low)
        wanted = self._comm.allreduce(np.abs(edges.reduce(fluxes)).sum())
        for _ in range(_MOST_PASSES):
            accepted = self._admit(fluxes, lumped * (upper - low) - gain, lumped * (lower - low) - gain)
            fluxes -= accepted
            added = edges.reduce(accepted)
            gain += added
            if self._comm.allreduce(np.abs(added).sum(), op=MPI.SUM) <= _SMALL_GAIN * wanted:
                break
        refused = np.divide(fluxes[edges.diagonal], outside, out=np.zeros_like(low), where=outside != 0)
        return gain, mean - refused * lag

    def _at_columns(self, u: Array, jumps: Jumps | None) -> Array:
        values = self._edges.at_columns(u)
        if jumps is not None:
            values[jumps[0]] += jumps[1]
        return values

    def _smooth_slopes(self, slopes: Array) -> Array:
        """u_i - u_j from fitted gradients. They are blind to wiggles, which thus keep their diffusion."""
        edges = self._edges
        offsets, fits = self._gradient_fit
        gradient = [edges.reduce(fit * slopes) for fit in fits]
        fitted = sum(
            d * (edges.at_rows(g) + edges.at_columns(g)) for d, g in zip(offsets, gradient, strict=True)
        )
        return np.divide(fitted, 2)

    @cached_property
    def _gradient_fit(self) -> tuple[Array, Array]:
        """By axis: x_i - x_j, and the weights on u_i - u_j that give the least-squares gradient at i."""
        edges = self._edges
        offsets = np.array([edges.at_rows(x) - edges.at_columns(x) for x in self._points.T])
        moments = np.array([[edges.reduce(d * e) for d in offsets] for e in offsets])
        inverse = np.linalg.inv(moments.T).T
        return offsets, np.array(
            [sum(edges.at_rows(m) * d for m, d in zip(row, offsets, strict=True)) for row in inverse]
        )

    def _admit(self, fluxes: Array, room_above: Array, room_below: Array) -> Array:
        """The share of each flux that is safe even if all opposite fluxes at its two nodes are refused."""
        edges = self._edges
        inward = np.maximum(fluxes, 0.0)
        outward = fluxes - inward
        taking, giving = (
            self._share(room, edges.reduce(part))
            for room, part in ((room_above, inward), (-room_below, -outward))
        )
        givers, takers = edges.at_columns(giving), edges.at_columns(taking)
        givers[edges.diagonal] = takers[edges.diagonal] = 1.0
        return inward * np.minimum(edges.at_rows(taking), givers) + outward * np.minimum(
            edges.at_rows(giving), takers
        )

    def _share(self, room: Array, demand: Array) -> Array:
        room = np.maximum(room, 0.0)
        share = np.divide(room, demand, out=np.ones_like(room), where=demand > room)
        share[self._fixed] = 1.0
        return share

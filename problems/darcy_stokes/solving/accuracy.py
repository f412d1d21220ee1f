"""How accurate the flow in each compartment and membrane is, and how accurate it must and can be.

One residual norm would accept noise behind a membrane. So each one's residual, weighted by the matrix's
diagonal, is compared with the root of its own dissipation, and a compartment's net flux with its throughflow.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.system import System

_ROUNDING = 8 * np.finfo(float).eps
MARGIN = 100.0  # by which an error that a neighbour causes, or an imbalance, may exceed the tolerance
_RESOLVED = 1e-4  # a flow that rounding blurs by more than this is noise
_TINY = 1e-300


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """``errors``, ``allowed`` and ``flows`` are by the system's ``part``.

    ``imbalance`` is each compartment's net outflow less its sources, over its throughflow. It comes from the
    velocity, and not from the residual. A flow is ``resolved`` unless rounding hides it, and ``drowned`` if
    that is so though it is not at rest.
    """

    errors: Array
    allowed: Array
    flows: Array
    imbalance: Array
    allowed_imbalance: Array
    resolved: NDArray[np.bool_]
    drowned: NDArray[np.bool_]

    def worst(self) -> tuple[int, float | None]:
        """The node that is furthest from its tolerance; if it is a compartment, its imbalance."""
        nodes, balances = np.split(self.errors / np.maximum(self.allowed, _TINY), [self.drowned.size])
        nodes[: balances.size] = np.max(
            [nodes[: balances.size], balances, self.imbalance / self.allowed_imbalance], axis=0
        )
        node = int(np.argmax(nodes))
        return node, float(self.imbalance[node]) if node < balances.size else None


class Gauge:
    """Judges solutions of a system. Collective, as are the methods."""

    def __init__(self, system: System) -> None:
        self._system, self._model, self._network = system, system.model, system.model.network
        self._spaces, self._pieces = spaces, pieces = system.model.spaces, self._network.compartments
        self._dofs, self._outflows = (
            spaces.basis.on_facets(pieces.faces),
            spaces.divergence.outflows(pieces.faces),
        )
        anchors = self._network.levels.at_anchors(system.diagonal[system.numbering.size :])
        self._per_flux = spaces.divergence.unit / np.sqrt(anchors)
        self._volumes, self._sizes = spaces.volumes[: pieces.owned], pieces.sum(spaces.volumes)
        # Random signs keep the terms of a row from cancelling.
        self._jitter = np.random.default_rng(0).uniform(-2 * _ROUNDING, 2 * _ROUNDING, system.part.size)
        self._work = system.rhs.duplicate(), system.rhs.duplicate()

    def norms(self, r: PETSc.Vec) -> Array:
        """By the system's ``part``."""
        return np.sqrt(self._sum(self._system.part, r.array_r**2 / self._system.diagonal, self._pieces.count))

    def assess(self, x: PETSc.Vec, r: PETSc.Vec, rtol: float) -> Assessment:
        """Judge the solution ``x`` with the residual ``r``."""
        model, network, pieces, velocity = self._model, self._network, self._pieces, self._system.velocity(x)
        fluxes = self._outflows * velocity[self._dofs]
        gross, noise, (near, far) = np.abs(fluxes).sum(axis=1), self._noise(x), network.links
        flows, speeds, stresses = self._scales(x, velocity, gross)
        # An error passes to a neighbour either as a flux or as a pressure, whichever upsets it less.
        gains = np.minimum(*(_ratio(scale[near], scale[far]) for scale in (speeds, stresses)))
        blur = np.minimum(_ratio(noise[: network.count], flows), 1.0)
        wanted, attainable = _tolerances(rtol * self._sharpness(x, flows), blur, near, far, gains)
        accuracy = np.maximum(wanted, attainable)

        added, labels = model.sources * self._spaces.unit_pressure, pieces.label[self._spaces.pressure_cells]
        sources = pieces.sum(np.abs(added), labels)
        through = np.maximum((pieces.sum(gross, pieces.inner) + sources) / 2, _TINY)
        net = pieces.sum(fluxes.sum(axis=1), pieces.inner) - pieces.sum(added, labels)
        # The flux through a face is no better than the worse of its two sides.
        doubts = np.maximum(accuracy[pieces.inner], np.append(attainable, 0.0)[network.beyond])
        leeway = (pieces.sum(gross * doubts, pieces.inner) + sources * accuracy[: pieces.count]) / 2
        branch = np.minimum(leeway, np.append(leeway, np.inf)[network.rest.parents])

        resolved = attainable <= max(_RESOLVED, rtol)
        stirred = resolved[far] & (attainable[near] * speeds[near] > _RESOLVED * speeds[far])
        driven = np.bincount(near[stirred], minlength=network.count).astype(float)
        driven[: pieces.count] += sources + pieces.sum(
            np.abs(self._outflows * model.known[self._dofs]).sum(axis=1), pieces.inner
        )
        return Assessment(
            errors=self.norms(r),
            allowed=np.maximum(np.r_[accuracy * flows, branch * self._per_flux], noise),
            flows=np.r_[flows, through * self._per_flux],
            imbalance=np.abs(net) / through,
            allowed_imbalance=np.maximum(MARGIN * leeway / through, 1e-11),
            resolved=resolved,
            drowned=~resolved & (driven > 0),
        )

    def _sum(self, nodes: NDArray[np.integer], values: Array, more: int = 0) -> Array:
        return self._pieces.comm.allreduce(
            np.bincount(nodes, values, self._network.count + more).astype(float)
        )

    def _scales(self, x: PETSc.Vec, velocity: Array, gross: Array) -> tuple[Array, Array, Array]:
        """Each node's root of the dissipation, its speed, and the spread of its stresses."""
        spaces, network, pieces, volumes = self._spaces, self._network, self._pieces, self._volumes
        unknowns, count = velocity[spaces.basis.dofs[: pieces.owned]], pieces.count
        kinetic = pieces.sum(volumes * np.square(spaces.cell_means(velocity)).sum(axis=1))
        # A plug flow between slippery walls dissipates nothing, yet has a scale.
        least = (
            self._model.mu * kinetic / np.minimum(100 * network.permeability, self._model.medium.length**2)
        )
        coated = network.skins >= 0
        flux, area, resistance = gross[coated], network.areas[coated], network.resistances[coated]
        fluxes, areas, losses = (
            self._sum(network.skins[coated], values)[count:]
            for values in (flux, area, flux**2 * resistance / area)
        )
        energy = np.maximum(self._system.dissipation(x), np.r_[least, losses])

        pressures = network.levels.split(self._system.split(x)[1])[1][spaces.divergence.rows[:, 0]]
        pressures -= (pieces.sum(volumes * pressures) / self._sizes)[pieces.label[: pieces.owned]]
        crossing = pieces.sum(np.abs(unknowns).sum(axis=1) * volumes / spaces.basis.volumes[: pieces.owned])
        stresses = energy / np.maximum(np.r_[crossing, fluxes], _TINY)
        stresses[:count] += spaces.divergence.unit * np.sqrt(pieces.sum(volumes * pressures**2) / self._sizes)
        return np.sqrt(energy), np.r_[np.sqrt(kinetic / self._sizes), fluxes / areas], stresses

    def _sharpness(self, x: PETSc.Vec, flows: Array) -> Array:
        """A factor on the tolerance, since the diagonal understates an error in very flat porous cells."""
        system, u = self._system, self._system.split(x)[0]
        apparent = np.sqrt(self._sum(system.part[: u.size], system.diagonal[: u.size] * u**2))
        flat = apparent > MARGIN * flows
        flat[: self._pieces.count] &= self._network.darcy
        return np.divide(MARGIN * flows, apparent, out=np.ones(flows.size), where=flat) ** 2

    def _noise(self, x: PETSc.Vec) -> Array:
        """The norms of the residual that rounding causes."""
        disturbed, effect = self._work
        disturbed.array[:] = x.array_r * self._jitter
        self._system.matrix.mult(disturbed, effect)
        effect.array[:] = np.abs(effect.array_r) + _ROUNDING * np.abs(self._system.rhs.array_r)
        return self.norms(effect)


def _ratio(a: Array, b: Array) -> Array:
    """a / b, but never more than about 1e30."""
    return a / np.maximum(b, np.maximum(a * _ROUNDING**2, _TINY))


def _tolerances(
    own: Array, noise: Array, near: np.ndarray, far: np.ndarray, gains: Array
) -> tuple[Array, Array]:
    """The relative accuracy that each compartment needs, and the best that rounding lets it have.

    A relative error in ``near`` causes one ``gains`` times as large in ``far``. So a flow that is weak beside
    a neighbour's needs more of that neighbour, and one below the neighbour's rounding is at rest.
    """
    wanted, attainable, passes = own.copy(), np.maximum(noise, _ROUNDING), gains > 1
    near, far, gains = near[passes], far[passes], gains[passes]
    for _ in range(noise.size):  # speeds fall along each path, so none is longer
        before = wanted.copy(), attainable.copy()
        np.minimum.at(wanted, near, wanted[far] * MARGIN / gains)
        np.maximum.at(attainable, far, np.minimum(attainable[near] * gains, 1e30))
        if np.array_equal(before, (wanted, attainable)):
            break
    return wanted, attainable

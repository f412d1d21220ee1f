"""How accurate the flow in each compartment is, and how accurate it must and can be.

One residual norm would accept noise behind a membrane. So each compartment's residual, weighted by the
matrix's diagonal, is compared with the root of its own dissipation, and its net flux with its throughflow.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.spaces import Array
from problems.darcy_stokes.system import System
from problems.flow.compartments import OUTSIDE

_ROUNDING = 8 * np.finfo(float).eps
_MARGIN = 100.0  # by which an error that a neighbour causes, or an imbalance, may exceed the tolerance
_RESOLVED = 1e-4  # a flow that rounding blurs by more than this is noise
_TINY = 1e-300


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """``errors`` and ``allowed`` are by the system's ``part``; the other arrays are by compartment.

    ``imbalance`` is the net outflow less the sources, over the throughflow. It comes from the velocity, and
    not from the residual. ``drowned`` flags a flow that rounding hides though it is not at rest.
    """

    errors: Array
    allowed: Array
    flows: Array
    imbalance: Array
    allowed_imbalance: Array
    drowned: np.ndarray


def norms(system: System, r: PETSc.Vec) -> Array:
    """By the system's ``part``. Collective."""
    squares = np.bincount(
        system.part, r.array_r**2 / system.diagonal, 2 * system.model.network.compartments.count
    )
    return np.sqrt(system.numbering.comm.allreduce(squares.astype(float)))


def assess(system: System, x: PETSc.Vec, r: PETSc.Vec, rtol: float) -> Assessment:
    """Judge the solution ``x`` with the residual ``r``. Collective."""
    model, velocity = system.model, system.velocity(x)
    spaces, network = model.spaces, model.network
    pieces, count = network.compartments, network.compartments.count
    flows, speeds, stresses = _scales(system, x, velocity)
    errors, noise = norms(system, r), norms(system, _noise(system, x))
    near, far = (side[network.rest.borders[1] != OUTSIDE] for side in network.rest.borders[:2])
    # An error passes to a neighbour either as a flux or as a pressure, whichever upsets it less.
    gains = np.minimum(
        *(np.minimum(s[near], s[far] / _ROUNDING**2) / np.maximum(s[far], _TINY) for s in (speeds, stresses))
    )
    wanted, attainable = _tolerances(
        rtol * _sharpness(system, x, flows),
        np.minimum(noise[:count], flows) / np.maximum(flows, _TINY),
        near,
        far,
        gains,
    )
    accuracy = np.maximum(wanted, attainable)

    dofs, outflows = spaces.basis.on_facets(pieces.faces), spaces.divergence.outflows(pieces.faces)
    fluxes, added = outflows * velocity[dofs], model.sources * spaces.unit_pressure
    labels, gross = pieces.label[spaces.pressure_cells], np.abs(fluxes).sum(axis=1)
    sources = pieces.sum(np.abs(added), labels)
    through = np.maximum((pieces.sum(gross, pieces.inner) + sources) / 2, _TINY)
    net = pieces.sum(fluxes.sum(axis=1), pieces.inner) - pieces.sum(added, labels)
    # The flux through a face is no better than the worse of its two sides.
    doubts = np.maximum(accuracy[pieces.inner], np.append(attainable, 0.0)[pieces.outer])
    leeway = (pieces.sum(gross * doubts, pieces.inner) + sources * accuracy) / 2
    branch = np.minimum(leeway, np.append(leeway, np.inf)[network.rest.parents])
    weights = spaces.divergence.unit / np.sqrt(
        network.levels.at_anchors(system.diagonal[system.numbering.size :])
    )

    resolved = attainable <= max(_RESOLVED, rtol)
    stirred = resolved[far] & (attainable[near] * speeds[near] > _RESOLVED * speeds[far])
    pumped = pieces.sum(np.abs(outflows * model.known[dofs]).sum(axis=1), pieces.inner) + sources > 0
    return Assessment(
        errors=errors,
        allowed=np.maximum(np.r_[accuracy * flows, branch * weights], noise),
        flows=np.r_[flows, through * weights],
        imbalance=np.abs(net) / through,
        allowed_imbalance=np.maximum(_MARGIN * leeway / through, 1e-11),
        drowned=~resolved & (pumped | (np.bincount(near[stirred], minlength=count) > 0)),
    )


def _sharpness(system: System, x: PETSc.Vec, flows: Array) -> Array:
    """A factor on the tolerance, since the diagonal understates an error in very flat porous cells."""
    network, u = system.model.network, system.split(x)[0]
    apparent = np.sqrt(network.compartments.sum(system.diagonal[: u.size] * u**2, system.part[: u.size]))
    flat = np.isfinite(network.permeability) & (apparent > _MARGIN * flows)
    return np.divide(_MARGIN * flows, apparent, out=np.ones(flows.size), where=flat) ** 2


def _scales(system: System, x: PETSc.Vec, velocity: Array) -> tuple[Array, Array, Array]:
    """Each compartment's root of the dissipation, its speed, and the spread of its stresses."""
    model = system.model
    spaces, network, pieces = model.spaces, model.network, model.network.compartments
    basis, cells = spaces.basis, slice(pieces.owned)
    unknowns, volumes = velocity[basis.dofs[cells]], basis.volumes[cells]
    means = np.einsum("ci,cid->cd", unknowns, basis.directions[cells]) * spaces.dim / basis.nodes.size
    size, kinetic = pieces.sum(volumes), pieces.sum(volumes * np.square(means).sum(axis=1))
    # A plug flow between slippery walls dissipates nothing, yet has a scale.
    K = np.where(np.isinf(network.permeability), model.medium.length**2, 100 * network.permeability)
    energy = np.maximum(system.dissipation(x), model.mu * kinetic / K)
    pressures = (
        network.levels.split(system.split(x)[1])[1][spaces.divergence.rows[:, 0]] * spaces.divergence.unit
    )
    pressures -= (pieces.sum(volumes * pressures) / size)[pieces.label[cells]]
    steps = energy / np.maximum(pieces.sum(np.abs(unknowns).sum(axis=1)), _TINY)
    return (
        np.sqrt(energy),
        np.sqrt(kinetic / size),
        np.sqrt(pieces.sum(volumes * pressures**2) / size) + steps,
    )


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
        np.minimum.at(wanted, near, wanted[far] * _MARGIN / gains)
        np.maximum.at(attainable, far, np.minimum(attainable[near] * gains, 1e30))
        if np.array_equal(before, (wanted, attainable)):
            break
    return wanted, attainable


def _noise(system: System, x: PETSc.Vec) -> PETSc.Vec:
    """The residual that rounding ``x`` causes. Random signs keep the terms of a row from cancelling."""
    disturbed, effect = x.duplicate(), x.duplicate()
    disturbed.array[:] = x.array_r * np.random.default_rng(0).uniform(
        -2 * _ROUNDING, 2 * _ROUNDING, x.local_size
    )
    system.matrix.mult(disturbed, effect)
    effect.array[:] = np.abs(effect.array_r) + _ROUNDING * np.abs(system.rhs.array_r)
    return effect

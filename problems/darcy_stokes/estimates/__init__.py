"""The error that the mesh causes in each flux and mean pressure, and where it comes from.

The error of a result is about s(u, z), with s the roughness and z the result's dual flow. One solve with the
load s(u, .) gives that for all results at once. One dual flow, of their weighted sum, shows where to refine.
"""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from meshes.adaptation.vertices import owned_vertices
from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.estimates.data import Missed
from problems.darcy_stokes.estimates.goals import Goals
from problems.darcy_stokes.estimates.roughness import Roughness, Source
from problems.darcy_stokes.results.readings import Readings
from problems.darcy_stokes.settings import Region
from problems.darcy_stokes.solving.stages import Iteration

JAGGED = 3.0
"""How many times the misfit of a staircase counts: a flow passes it by its outer corners."""

_RTOLS, _DUAL_RTOL = (0.01, 0.1), 0.03
_MOST_ITERATIONS, _STAGES = 40, 6
_SUSPECT = 10.0  # a flux's error over that of the dissipation
_SETTLED = 0.3


class Estimate:
    """Of a solved steady flow, with ``level`` taken off its pressure. Collective, as are the methods.

    ``errors`` are by goal, relative to its scale, and have the sign of what the goal lacks. Those below
    ``negligible`` may be too large. ``misfit`` has the share of each owned cell that lies on the wrong side
    of the true geometry.
    """

    def __init__(
        self,
        iteration: Iteration,
        readings: Readings,
        regions: Mapping[str, Region],
        *,
        level: float,
        misfit: Array,
        negligible: float,
    ) -> None:
        self._iteration, self._system = iteration, (system := iteration.system)
        model, state, x = system.model, iteration.state, iteration.x
        moving = state.resolved if state else np.zeros(model.network.count, bool)
        self.goals = Goals(system, readings, x, level, moving[: model.network.compartments.count])
        self.errors = np.zeros(len(self.goals.names))
        if state and np.isfinite(self.goals.scales).any():
            self._missed = Missed(system, regions, x, misfit)
            self._roughness = Roughness(model, regions, system.velocity(x), misfit)
            allowed = np.where(state.allowed > 0, state.allowed, state.allowed.max())
            errors = self._propagate(self._weights(1 / allowed), negligible)
            self.errors = self.goals.narrow(errors, iteration.residual)

    def sources(self, weights: Array) -> list[Source]:
        """Where a weighted sum of the errors arises."""
        system, state, spaces = self._system, self._iteration.state, self._system.model.spaces
        assert state
        rows, known = self.goals.probe(weights / self.goals.scales)
        importance = self._weights(np.maximum(state.flows, 1e-8 * state.flows.max()))
        dual = self._iteration.respond(self._vector(rows), importance, _DUAL_RTOL, _MOST_ITERATIONS)
        velocity = system.numbering.spread(system.split(dual)[0]) + known
        cells, work = self._missed.products(velocity, sum(self.goals.cell_pressures(dual), np.zeros(())))
        corners = owned_vertices(spaces.mesh)[cells].T
        return [
            *self._roughness.products(velocity),
            Source(corners, np.tile(work / len(corners), (len(corners), 1)), of_mesh=True),
        ]

    def _propagate(self, weights: PETSc.Vec, negligible: float) -> Array:
        """A rough solve will do, unless a flux is so small that the solver's error may drown its own."""
        system, goals, spaces = self._system, self.goals, self._system.model.spaces
        forces, sources = self._roughness.load() + self._missed.forces, self._missed.sources
        load = self._vector(system.right_side(system.numbering.gather(forces), 0 * forces, sources))
        supply = spaces.mesh.comm.allreduce(sources @ spaces.unit_pressure)
        work = spaces.mesh.comm.allreduce(system.split(load)[0] @ system.split(self._iteration.x)[0])
        overall = abs(work) / max(system.dissipation(self._iteration.x).sum(), 1e-300)
        plausible = max(negligible, _SUSPECT * overall)
        # The residual goes with the size of the load, but the errors go with its square.
        rtol = float(np.clip(3 * overall**0.5, *_RTOLS))
        fluxes = np.array([key == "flux" for key, _ in goals.names])
        step, rest, errors = self._vector(np.zeros(system.part.size)), load.copy(), self.errors
        for _ in range(_STAGES):
            step.axpy(1.0, self._iteration.respond(rest, weights, rtol, _MOST_ITERATIONS))
            before, errors = errors, goals.balanced(goals.changes(step, forces), supply) / goals.scales
            if (np.abs(errors - before) <= np.maximum(plausible, _SETTLED * np.abs(errors)))[fluxes].all():
                break
            system.matrix.mult(step, rest)
            rest.aypx(-1.0, load)
        return errors

    def _weights(self, by_part: Array) -> PETSc.Vec:
        return self._vector(self._system.diagonal**-0.5 * by_part[self._system.part])

    def _vector(self, rows: Array) -> PETSc.Vec:
        vector = self._system.rhs.duplicate()
        vector.array[:] = rows
        return vector

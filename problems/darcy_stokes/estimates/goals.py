"""The results whose errors count: the fluxes and mean pressures that the case does not prescribe."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from problems.darcy_stokes.device.spaces import Array, Indices
from problems.darcy_stokes.results.readings import Readings
from problems.darcy_stokes.system import System
from problems.flow.boundaries import anywhere, facets_of

type Name = tuple[str, str]

# A result that is zero but for the mesh has no relative error. So none counts as less than this share of
# the flow in both directions through its boundary, or of the pressure's standard deviation beside it.
_LEAST_FLUX, _LEAST_PRESSURE = 0.01, 0.3
_CLEAR = 30.0  # a value over its error, from which it is not taken for zero
_ROUNDING = 1e-9
_LEAST_DROP = 1e-5  # over the pressure, whose rounding must not drown it


class Goals:
    """Of the solution ``x``, with ``level`` taken off its pressure. Collective, as are the methods.

    Arrays are by ``names``: a key of the summary, and a label under it. ``scales`` are what errors are
    relative to. They are infinite where nothing flows, which is beside compartments that are not ``moving``.
    Where a flow is given, the scale is the pressure drop that it takes, whatever the pressure's level.
    """

    def __init__(
        self, system: System, readings: Readings, x: PETSc.Vec, level: float, moving: NDArray[np.bool_]
    ) -> None:
        self._system, self._readings, self._spaces = system, readings, (spaces := system.model.spaces)
        model, velocity = system.model, system.velocity(x)
        opened = facets_of(model.conditions.patches, "pressure", "traction")
        passed = np.isin(readings.facets, opened)
        pressed = passed & np.isinf(model.permeances[readings.facets])
        self._pressures = {
            label: flags
            for label, flags in readings.groups.items()
            if anywhere(spaces.mesh, flags & ~pressed & (readings.areas > 0))
        }
        self._fluxes: dict[str, tuple[Indices, Array]] = {
            label: (readings.sides[flags], np.ones(np.count_nonzero(flags)))
            for label, flags in readings.groups.items()
            if anywhere(spaces.mesh, flags & passed)
        }
        counts = sum((readings.groups[label] for label in self._fluxes), np.zeros(passed.size))
        self._whole = not anywhere(spaces.mesh, passed & (counts != 1))
        """Whether every open facet is in exactly one flux."""
        for membrane in model.membranes.values():
            if membrane.permeance and (sheets := readings.sheets.get(membrane.label)):
                signs = np.where(readings.through(sheets, velocity) < 0, -1.0, 1.0)
                self._fluxes[membrane.label] = sheets.front, signs[sheets.sheet]
        self.names: list[Name] = [("flux", label) for label in self._fluxes]
        self.names += [("mean_pressure", label) for label in self._pressures]
        self._areas = self._totals([readings.areas[flags] for flags in self._pressures.values()])
        stresses = readings.normal_stresses(x, velocity, level)
        self.values = self._read(velocity, stresses)
        scales, floors = self._scales(x, velocity, moving)
        drops = np.r_[np.full(len(self._fluxes), np.inf), self._drops(velocity, stresses, pressed)]
        self.scales = np.minimum(scales, np.max([drops, floors, _LEAST_DROP * scales], axis=0))
        self._shares = np.divide(self.scales, scales, out=np.ones(scales.size), where=np.isfinite(scales))
        self.narrowing = 1.0
        """The greatest factor by which ``narrow`` has lessened a scale."""

    def narrow(self, errors: Array, residual: float) -> Array:
        """Make a small value its own scale, if it clearly is not zero. Give the ``errors`` anew."""
        sizes, old = np.abs(self.values), self.scales
        clear = sizes > _CLEAR * np.maximum(np.abs(errors), max(residual, _ROUNDING)) * old
        self.scales = np.where(clear, np.minimum(old, sizes), old)
        self._shares[self.scales < old] = 1.0
        factors = np.divide(old, self.scales, out=np.ones(old.size), where=clear)
        self.narrowing = float(factors.max(initial=1.0))
        return errors * factors

    def changes(self, step: PETSc.Vec, forces: Array) -> Array:
        """What a ``step`` of the solution does, with the ``forces`` at the local unknowns that cause it."""
        system, spaces, sides = self._system, self._spaces, self._readings.sides
        velocity, (levels, means) = system.numbering.spread(system.split(step)[0]), self.cell_pressures(step)
        if system.model.conditions.closed:
            volumes = spaces.volumes[: levels.size]
            total, volume = self._totals([(levels + means) * volumes, volumes])
            levels -= total / volume
        stresses = (system.edge.times(velocity) - forces)[spaces.basis.on_facets(sides)]
        stresses += spaces.divergence.forces(sides, system.model.network.split(system.split(step)[1])[1])
        return self._read(velocity, stresses - levels[sides[:, :1]] * spaces.divergence.outflows(sides))

    def cell_pressures(self, x: PETSc.Vec) -> tuple[Array, Array]:
        """For each owned cell, its compartment's level and the mean of the rest."""
        network, divergence = self._system.model.network, self._spaces.divergence
        levels, rest = network.split(self._system.split(x)[1])
        labels = network.compartments.label[: len(divergence.rows)]
        return levels[labels], rest[divergence.rows[:, 0]] * divergence.unit

    def balanced(self, changes: Array, supply: float) -> Array:
        """With the outflows' changes made to add up to ``supply``, which a rough solve misses."""
        outer = np.array(
            [key == "flux" and label not in self._readings.sheets for key, label in self.names], bool
        )
        shares = np.where(outer & np.isfinite(self.scales), self.scales, 0.0) ** 2
        if not (self._whole and shares.any()):
            return changes
        return changes + (supply - changes[outer].sum()) * shares / shares.sum()

    def probe(self, weights: Array) -> tuple[Array, Array]:
        """The right-hand side and the prescribed velocity of the dual flow of a weighted sum of the goals.

        A pressure on a boundary measures its flux, and blowing through it measures its mean pressure.
        """
        system, spaces, readings, basis = self._system, self._spaces, self._readings, self._spaces.basis
        forces, blown = np.zeros(basis.size), np.zeros(len(readings.sides))
        for weight, (sides, signs) in zip(weights, self._fluxes.values(), strict=False):
            loads = weight * signs[:, None] * spaces.divergence.outflows(sides)
            forces += np.bincount(basis.on_facets(sides).ravel(), loads.ravel(), basis.size)
        for speed, flags in zip(
            weights[len(self._fluxes) :] / self._areas, self._pressures.values(), strict=True
        ):
            blown[flags] += speed
        known = basis.sum(blown[:, None] * readings.unit, basis.on_facets(readings.sides))
        sources = np.zeros(spaces.pressure_cells.size)
        if system.model.conditions.closed:
            sources = spaces.pressure_mass * spaces.unit_pressure
            outflow, volume = self._totals([blown * readings.areas, sources * spaces.unit_pressure])
            sources *= outflow / volume
        rows = system.numbering.gather(basis.share(forces) - system.edge.times(known))
        return system.right_side(rows, known, sources), known

    def describe(self, goal: int) -> str:
        key, label = self.names[goal]
        if key == "flux":
            return f"the flux through '{label}'"
        return f"the {'pressure drop from' if self._shares[goal] < 0.9 else 'mean pressure on'} '{label}'"

    def table(self, errors: Array, residual: float) -> dict[str, dict[str, float]]:
        """As the summary has them: relative to the values, and no better than the solver's ``residual``."""
        errors = np.maximum(errors, residual * np.isfinite(self.scales))
        table: dict[str, dict[str, float]] = {"flux": {}, "mean_pressure": {}}
        for (key, label), value in zip(self.names, (errors * self._shares).tolist(), strict=True):
            table[key][label] = value
        return table

    def _read(self, velocity: Array, stresses: Array) -> Array:
        pushes = -(stresses * self._readings.unit).sum(axis=1)
        fluxes = [signs * self._spaces.fluxes(velocity, sides) for sides, signs in self._fluxes.values()]
        pressures = self._totals([pushes[flags] for flags in self._pressures.values()]) / self._areas
        return np.r_[self._totals(fluxes), pressures]

    def _drops(self, velocity: Array, stresses: Array, pressed: NDArray[np.bool_]) -> Array:
        """From each mean pressure to the nearest given one. Infinite where no flow is given."""
        readings, pushes = self._readings, -(stresses * self._readings.unit).sum(axis=1)
        given = [flags & pressed for flags in readings.groups.values()]
        sums, areas = (self._totals([part[flags] for flags in given]) for part in (pushes, readings.areas))
        gaps = np.abs(self.values[len(self._fluxes) :, None] - sums[areas > 0] / areas[areas > 0])
        fed = np.isin(
            readings.facets, facets_of(self._system.model.conditions.patches, "velocity", "flow_rate")
        )
        flows = np.abs(self._spaces.fluxes(velocity, readings.sides)) * fed
        is_fed = self._totals([flows[flags] for flags in self._pressures.values()]) > 0
        return np.where(is_fed, gaps.min(axis=1, initial=np.inf), np.inf)

    def _scales(self, x: PETSc.Vec, velocity: Array, moving: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The sizes of the values, and the least that they count as."""
        spaces, readings, pieces = self._spaces, self._readings, self._system.model.network.compartments
        means = self.cell_pressures(x)[1]
        volumes, sizes = spaces.volumes[: pieces.owned], pieces.sum(spaces.volumes)
        means -= (pieces.sum(volumes * means) / sizes)[pieces.label[: pieces.owned]]
        spreads = np.sqrt(pieces.sum(volumes * means**2) / sizes)[pieces.label[readings.sides[:, 0]]]
        gross = self._totals([np.abs(spaces.fluxes(velocity, sides)) for sides, _ in self._fluxes.values()])
        beside = self._totals([(readings.areas * spreads)[flags] for flags in self._pressures.values()])
        floors = np.r_[_LEAST_FLUX * gross, _LEAST_PRESSURE * beside / self._areas]
        scales = np.maximum(np.abs(self.values), floors)
        places = [sides for sides, _ in self._fluxes.values()]
        places += [readings.sides[flags] for flags in self._pressures.values()]
        stirred = self._totals([moving[pieces.label[sides[:, 0]]] for sides in places]) > 0
        stirred[len(self._fluxes) :] |= moving.any()  # a pocket at rest has the pressure of its neighbours
        return np.where(stirred & (scales > 0), scales, np.inf), floors

    def _totals(self, parts: list[np.ndarray]) -> Array:
        return self._spaces.mesh.comm.allreduce(np.array([part.sum() for part in parts], float))

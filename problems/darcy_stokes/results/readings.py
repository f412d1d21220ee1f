"""What engineers read off a flow: fluxes, mean pressures, forces and wall shear."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.domain import Domain
from meshes.sheets import Sheets, find_sheets
from problems.darcy_stokes.device.medium import Part
from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.system import System
from problems.darcy_stokes.terms.drag import drag_measures
from problems.darcy_stokes.results.walls import Walls
from problems.flow.boundaries import UNNAMED, anywhere
from problems.flow.hydrostatics import sample


class Readings:
    """Collective, as is a call.

    The normal stress on the boundary is the reaction of the momentum balance at the facets' unknowns, which
    converges twice as fast as the pressure's trace. That boundary is the owned cells' ``sides``, with their
    ``facets`` and ``areas``, the unknowns of the ``unit`` normal, and flags for the ``groups``.
    """

    def __init__(self, domain: Domain, system: System) -> None:
        self._system, self._model, self._comm = system, system.model, domain.comm
        model, spaces, pieces = system.model, system.model.spaces, system.model.network.compartments
        self._spaces, self.walls = spaces, Walls(model)
        inner = {m.label: m.facets for m in model.membranes.values() if not m.exterior}
        outside = (pieces.beyond < 0) & ~np.isin(pieces.facets, np.concatenate([[], *inner.values()]))
        self.sides, self.facets = pieces.faces[outside], pieces.facets[outside]
        self.groups = {g.label: np.isin(self.facets, g.entities) for g in domain.boundaries}
        self._shears = {g.label: np.isin(self.walls.facets, g.entities) for g in domain.boundaries}
        self._x, normals = spaces.rule.on(spaces.mesh, self.sides)
        self._normals = normals / np.linalg.norm(normals, axis=2, keepdims=True)
        self._weights = np.linalg.norm(normals, axis=2) * spaces.rule.weights * spaces.weight(self._x)
        # The unknowns of each constant field, and of the normal.
        functions = spaces.divergence.functions(self.sides)[..., None]
        self._constants = np.take_along_axis(spaces.basis.functionals(self.sides[:, 0]), functions, axis=1)
        self.unit = np.linalg.norm(self._constants, axis=2) * np.sign(
            np.einsum("fia,fa->fi", self._constants, self._normals[:, 0])
        )
        self.areas = (self.unit * spaces.divergence.outflows(self.sides)).sum(axis=1)

        self.sheets = {label: find_sheets(spaces.mesh, facets) for label, facets in inner.items()}
        self._dragged = np.flatnonzero(model.medium.tightness).astype(np.int32)
        self._twin = fem.Function(spaces.basis.twin)
        bodies = [part for part in model.medium.parts if part.K is not None]
        self._drags = {part.group.label: self._drag_forms(part) for part in bodies}
        beyond = np.full(self.walls.facets.size, -1)
        if spaces.interface:
            beyond[len(model.held) :] = model.medium.part[spaces.interface.inside[:, 0]]
        self._skins = {part.group.label: beyond == model.medium.parts.index(part) for part in bodies}
        named = self._shears | {label: np.isin(self.walls.facets, facets) for label, facets in inner.items()}
        named |= {self._own(label): flags for label, flags in self._skins.items()}
        named[UNNAMED] = ~np.any([np.zeros(beyond.size, bool), *named.values()], axis=0)
        solid = {label: flags & self.walls.solid for label, flags in named.items()}
        self._walls = {label: flags for label, flags in solid.items() if anywhere(spaces.mesh, flags)}

    def __call__(self, x: PETSc.Vec, level: float) -> dict[str, Any]:
        """For the solution of the system's last residual, with ``level`` taken off the pressure."""
        spaces, velocity = self._spaces, self._system.velocity(x)
        stresses, shears = self.normal_stresses(x, velocity, level), self.walls.forces(velocity)
        pushes = -np.einsum("fi,fia->fa", stresses, self._constants) + self._given_shears()
        columns = np.column_stack(
            [spaces.fluxes(velocity, self.sides), (stresses * self.unit).sum(axis=1), self.areas, pushes]
        )
        flux, pressure, forces = {}, {}, {}
        for label, flags in self.groups.items():
            flux[label], stress, area, *push = self._total(columns[flags]).tolist()
            forces[label] = push + self._total(shears[self._shears[label]])
            if area > 0:
                pressure[label] = 0.0 - stress / area
        for label, sheets in self.sheets.items():
            flux[label] = float(np.abs(self.through(sheets, velocity)).sum())
        spaces.to_twin(velocity, self._twin, self._dragged)
        for label, forms in self._drags.items():
            drags = np.vstack([fem.assemble_vector(form).array.reshape(-1, spaces.dim) for form in forms])
            forces[self._own(label)] = self._total(drags) + self._total(shears[self._skins[label]])
        along = [1.0, 0.0] if spaces.revolved else 1.0  # radial forces cancel around the axis
        return {
            "flux": flux,
            "mean_pressure": pressure,
            "forces": {label: (force * along + 0.0).tolist() for label, force in forces.items()},
            "wall_shear": {label: self._shear(shears, flags) for label, flags in self._walls.items()},
        }

    def through(self, sheets: Sheets, velocity: Array) -> Array:
        """The net flow through each sheet."""
        fluxes = self._spaces.fluxes(velocity, sheets.front)
        return self._comm.allreduce(np.bincount(sheets.sheet, fluxes, sheets.count).astype(float))

    def _own(self, region: str) -> str:
        """A region's key, which must not be a boundary's."""
        return f"{region} (region)" if region in self.groups else region

    def _total(self, rows: Array) -> Array:
        return self._comm.allreduce(rows.sum(axis=0))

    def _shear(self, forces: Array, flags: NDArray[np.bool_]) -> dict[str, float]:
        sizes, areas = np.linalg.norm(forces[flags], axis=1), self.walls.areas[flags]
        total, area = self._total(np.column_stack([sizes, areas]))
        return {
            "mean": float(total / area),
            "max": self._comm.allreduce(float((sizes / areas).max(initial=0)), op=MPI.MAX),
        }

    def normal_stresses(self, x: PETSc.Vec, velocity: Array, level: float) -> Array:
        """The integrals of (n . stress n) (v . n)."""
        system, model, spaces, sides = self._system, self._model, self._spaces, self.sides
        levels, rest = model.network.split(system.split(x)[1])
        inside = system.edge.times(velocity) + system.imbalance(
            [term for term in model.terms if not term.surface]
        )
        resting = spaces.moments(sides, model.network.pressure(levels - level, sides[:, 0], self._x))
        return inside[spaces.basis.on_facets(sides)] + spaces.divergence.forces(sides, rest) - resting

    def _given_shears(self) -> Array:
        """The tangential force on each side that has a traction."""
        forces = np.zeros((len(self.sides), self._spaces.dim))
        for patch in self._model.conditions.patches:
            if patch.kind == "traction":
                own = np.isin(self.facets, patch.facets)
                t, n = sample(self._model.scope, patch, self.sides[own, 0], self._x[own]), self._normals[own]
                forces[own] = np.einsum(
                    "fq,fqi->fi", self._weights[own], n * (t * n).sum(axis=2, keepdims=True) - t
                )
        return forces

    def _drag_forms(self, part: Part) -> list[fem.Form]:
        spaces, u = self._spaces, self._twin
        drag = part.resistance * u
        if part.form_drag is not None:
            drag += part.form_drag * ufl.sqrt(ufl.dot(u, u)) * u
        measures = drag_measures(spaces, part, self._model.medium.cut)
        return [spaces.compile(ufl.dot(drag, spaces.arguments[1]) * dx) for dx in measures]

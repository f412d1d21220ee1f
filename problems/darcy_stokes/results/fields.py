"""From a solution vector to the velocity, the pressure and the multiplier as functions."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.system import System
from problems.toolkit.fem.quadrature import map_points
from solvers.elements.nodal.local_matrix import LocalMatrix
from solvers.matrices.sparse import to_scipy


class Fields:
    """In a closed domain the pressure has the mean zero. Collective, as are the methods."""

    def __init__(self, system: System) -> None:
        self._system, self.model = system, system.model
        self._spaces, self._network, medium = system.model.spaces, system.model.network, system.model.medium
        self.velocity = fem.Function(self._spaces.basis.space, name="velocity")
        self.pressure = fem.Function(
            fem.functionspace(self._spaces.mesh, ("DG", self._spaces.degree - 1)), name="pressure"
        )
        self.region = self._spaces.by_cell(
            np.array([part.group.number for part in medium.parts])[medium.part]
        )
        self.region.name = "region"

    def update(self, x: PETSc.Vec) -> None:
        """Bring the pressure to ``x``."""
        spaces, space = self._spaces, self.pressure.function_space
        levels, rest = self._network.split(self._system.split(x)[1])
        modes = fem.Function(spaces.pressures)
        modes.x.array[: rest.size] = rest
        modes.x.scatter_forward()
        self.pressure.interpolate(modes)
        cells = np.arange(len(space.dofmap.list))
        points = map_points(spaces.mesh, cells, space.element.interpolation_points)[0]
        self.pressure.x.array[space.dofmap.list] += self._network.pressure(
            levels - self.mean_level(x), cells, points
        )

    def mean_level(self, x: PETSc.Vec) -> float:
        """What is taken off the pressure: in a closed domain its mean, and else zero."""
        spaces, rows = self._spaces, self._spaces.divergence.rows[:, 0]
        if not self.model.conditions.closed:
            return 0.0
        levels, rest = self._network.split(self._system.split(x)[1])
        cells, centre = np.arange(rows.size), np.full((1, spaces.dim), 1 / (spaces.dim + 1))
        means = self._network.pressure(levels, cells, map_points(spaces.mesh, cells, centre)[0])[:, 0]
        means += rest[rows] * spaces.divergence.unit
        total, volume = spaces.mesh.comm.allreduce(
            np.array([means, np.ones(rows.size)]) @ spaces.volumes[cells]
        )
        return float(total / volume)

    def multiplier(self, x: PETSc.Vec) -> fem.Function | None:
        """Solve the porous side's C^T lambda = A u + B^T p - f on the interface, by normal equations."""
        system, spaces, interface = self._system, self._spaces, self._spaces.interface
        if not (interface and spaces.multipliers and system.trace):
            return None
        levels, rest = self._network.split(system.split(x)[1])
        force, pressure = system.divergence.createVecs()
        pressure.array[:] = rest * self.model.medium.porous[spaces.pressure_cells]
        system.divergence.multTranspose(pressure, force)
        force.array[:] += system.numbering.gather(self._porous_forces())
        moments, rows = system.trace.createVecLeft(), to_scipy(system.trace)
        system.trace.mult(force, moments)
        multiplier, dofs = fem.Function(spaces.multipliers, name="multiplier"), spaces.multipliers.dofmap.list
        if dofs.size:
            multiplier.x.array[:] = spsolve((rows @ rows.T).tocsc(), moments.array)
        points = spaces.multipliers.tabulate_dof_coordinates()[dofs, : spaces.dim]
        multiplier.x.array[dofs] += self._network.pressure(
            levels - self.mean_level(x), interface.inside[:, 0], points
        )
        return multiplier

    def _porous_forces(self) -> Array:
        basis, interface = self._spaces.basis, self._spaces.interface
        assert interface
        drag = LocalMatrix(
            self.model.forms(porous=True), basis, rows=basis.marked(basis.on_facets(interface.inside))
        )
        return drag.times(self.velocity.x.array) + self._system.imbalance(
            [t for t in self.model.terms if t.porous]
        )

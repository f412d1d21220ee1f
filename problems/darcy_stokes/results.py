"""From a solution vector to fields and quantities."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh

from meshes.domain import Domain
from problems.darcy_stokes.medium import Medium
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.network import Network
from problems.darcy_stokes.settings import Exact
from problems.darcy_stokes.spaces import Array, Spaces
from problems.darcy_stokes.system import Solution
from problems.flow.balance import flux_summary
from problems.flow.boundaries import describe_boundaries
from problems.toolkit.case.context import Context
from problems.toolkit.case.result import Fields, Grid, Result
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import Norm, error_norm, integrate
from problems.toolkit.fem.probes import Probes
from problems.toolkit.fem.quadrature import map_points
from solvers.core.report import SolverReport
from solvers.matrices.element_matrices import ElementMatrices


@dataclass(frozen=True, kw_only=True)
class DarcyStokesResult(Result):
    """``velocity`` and ``pressure`` live on the whole mesh, and ``multiplier`` on the interface, if any."""

    domain: Domain
    velocity: fem.Function
    pressure: fem.Function
    multiplier: fem.Function | None
    _medium: Medium

    @cached_property
    def fields(self) -> dict[str, fem.Function]:
        """The five fields, each on its own submesh, less those that the case does not have. Collective."""
        medium, fields = self._medium, {}
        for side, porous, present in (
            ("fluid", False, medium.has_fluid),
            ("porous", True, medium.has_porous),
        ):
            if not present:
                continue
            cells = medium.cells(porous)
            submesh, entity_map, _, _ = create_submesh(self.domain.mesh, self.domain.dim, cells)
            own = np.arange(cells.size, dtype=np.int32)
            parents = entity_map.sub_topology_to_topology(own, inverse=False)
            for name, whole in (("velocity", self.velocity), ("pressure", self.pressure)):
                part = fem.Function(fem.functionspace(submesh, whole.ufl_element()), name=f"{side}_{name}")
                part.interpolate(whole, cells0=parents, cells1=own)
                fields[part.name] = part
        return fields | ({"multiplier": self.multiplier} if self.multiplier else {})


def collect(
    domain: Domain,
    model: Model,
    solution: Solution,
    probes: Probes,
    report: SolverReport,
    exact: Exact | None,
    context: Context,
) -> DarcyStokesResult:
    """Collective. In a closed domain the pressure gets the mean zero."""
    spaces, medium, mesh = model.spaces, model.medium, domain.mesh
    velocity = _function(spaces.basis.space, "velocity", solution.velocity)
    pressure = fem.Function(fem.functionspace(mesh, ("DG", spaces.degree - 1)), name="pressure")
    pressure.interpolate(_function(spaces.pressures, "pressure", solution.pressure))
    cells, levels = np.arange(medium.part.size), solution.levels
    if model.conditions.closed:
        levels = levels - _mean_pressure(spaces, model.network, solution)
    x = map_points(mesh, cells, pressure.function_space.element.interpolation_points)[0]
    pressure.x.array[pressure.function_space.dofmap.list] += model.network.pressure(levels, cells, x)
    region = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="region")
    numbers = np.array([part.group.number for part in medium.parts])
    region.x.array[region.function_space.dofmap.list[:, 0]] = numbers[medium.part]
    names = {part.group.number: part.group.label for part in medium.parts}
    grids = {"solution": Grid.steady(mesh, {f.name: f for f in (velocity, pressure, region)}, names)}

    multiplier = None
    if spaces.interface and spaces.multipliers:
        multiplier, dofs = (
            _function(spaces.multipliers, "multiplier", solution.multiplier),
            spaces.multipliers.dofmap.list,
        )
        x = spaces.multipliers.tabulate_dof_coordinates()[dofs, : domain.dim]
        multiplier.x.array[dofs] += model.network.pressure(levels, spaces.interface.inside[:, 0], x)
        grids["interface"] = _interface_grid(spaces, velocity, multiplier)

    source = domain.comm.allreduce(model.sources @ spaces.unit_pressure)
    quantities = flux_summary(
        domain, velocity, source=source, gross_source=model.gross_source, context=context
    )
    quantities["probes"] = probes({"velocity": velocity, "pressure": pressure})
    if exact:
        quantities["errors"] = _errors(
            spaces, medium, exact, velocity, pressure, model.conditions.closed, context
        )
    return DarcyStokesResult(
        unknowns=_unknowns(model), solver=report, quantities=quantities, grids=grids,
        boundaries=describe_boundaries(domain, model.conditions.patches, medium.porous),
        domain=domain, velocity=velocity, pressure=pressure, multiplier=multiplier, _medium=medium,
    )  # fmt: skip


def _unknowns(model: Model) -> int:
    """The size of the five-field problem, prescribed unknowns included."""
    velocities, pressures = (
        V.dofmap.index_map.size_global for V in (model.spaces.basis.space, model.spaces.pressures)
    )
    multipliers = model.spaces.multipliers
    return int(velocities + pressures + (2 * multipliers.dofmap.index_map.size_global if multipliers else 0))


def _mean_pressure(spaces: Spaces, network: Network, solution: Solution) -> float:
    rows = spaces.divergence.rows[:, 0]
    cells, centre = np.arange(rows.size), np.full((1, spaces.dim), 1 / (spaces.dim + 1))
    means = network.pressure(solution.levels, cells, map_points(spaces.mesh, cells, centre)[0])[:, 0]
    means += solution.pressure[rows] * spaces.divergence.unit
    total, volume = spaces.mesh.comm.allreduce(
        np.array([means, np.ones(rows.size)]) @ spaces.basis.volumes[cells]
    )
    return float(total / volume)


def _function(space: fem.FunctionSpace, name: str, values: Array) -> fem.Function:
    function = fem.Function(space, name=name)
    function.x.array[: values.size] = values
    function.x.scatter_forward()
    return function


def _interface_grid(spaces: Spaces, velocity: fem.Function, multiplier: fem.Function) -> Grid:
    """The multiplier, the flux from the fluid into the porous material, and the fluid's slip velocity."""
    space, interface, dim = multiplier.function_space, spaces.interface, spaces.dim
    assert interface
    mesh, degree = spaces.mesh, spaces.degree

    def frames() -> Iterator[tuple[None, Fields]]:
        flux = fem.Function(space, name="normal_flux")
        slip = fem.Function(fem.functionspace(space.mesh, ("DG", degree, (dim,))), name="slip_velocity")
        n, ds = ufl.FacetNormal(mesh), ufl.ds(1, domain=mesh, subdomain_data=[(1, interface.outside.ravel())])
        for field, value in ((flux, ufl.dot(velocity, n)), (slip, velocity - ufl.dot(velocity, n) * n)):
            _project(field, value, ds(degree=2 * degree), interface.entity_map)
        yield None, {field.name: field for field in (multiplier, flux, slip)}

    return Grid(mesh=space.mesh, frames=frames)


def _project(field: fem.Function, value: Any, ds: ufl.Measure, entity_map: Any) -> None:
    """The L2 projection of a trace of the parent mesh onto the interface, facet by facet."""
    space = field.function_space
    scalar = fem.functionspace(space.mesh, ("DG", space.ufl_element().degree))
    mass = ElementMatrices(ufl.TrialFunction(scalar) * ufl.TestFunction(scalar) * ufl.dx)[:]
    load = compile_form(ufl.inner(value, ufl.TestFunction(space)) * ds, entity_maps=[entity_map])
    moments, dofs = fem.assemble_vector(load).array.reshape(-1, space.dofmap.bs), space.dofmap.list
    field.x.array.reshape(moments.shape)[dofs] = np.linalg.solve(mass, moments[dofs])


def _errors(
    spaces: Spaces,
    medium: Medium,
    solution: Exact,
    velocity: fem.Function,
    pressure: fem.Function,
    closed: bool,
    context: Context,
) -> dict[str, float]:
    """The paper's four norms. A closed domain's pressures are compared up to one constant."""
    sides = [porous for porous, present in ((False, medium.has_fluid), (True, medium.has_porous)) if present]
    exact = {porous: medium.exact(solution, porous) for porous in sides}
    dx = {porous: spaces.dx(medium.cells(porous), 2 * spaces.degree + 3) for porous in sides}
    level = 0.0
    if closed:
        volume = spaces.mesh.comm.allreduce(math.fsum(spaces.pressure_mass * spaces.unit_pressure**2))
        level = sum(integrate(exact[porous][1] * dx[porous], context) for porous in sides) / volume
    errors = {}
    for porous in sides:
        side, (u, p) = "porous" if porous else "fluid", exact[porous]
        norm: Norm = "Hdiv" if porous else "H1"
        errors[f"{side}_velocity_{norm}"] = error_norm(velocity, u, norm, context, dx=dx[porous])
        shifted = p - fem.Constant(spaces.mesh, level)
        errors[f"{side}_pressure_L2"] = error_norm(pressure, shifted, "L2", context, dx=dx[porous])
    return errors

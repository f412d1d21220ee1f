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
from problems.darcy_stokes.medium import Array, Medium
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.system import Solution
from problems.flow.balance import flux_summary
from problems.flow.boundaries import describe_boundaries
from problems.toolkit.case.result import Fields, Grid, Result
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import Norm, cell_measures, error_norm, integrate
from problems.toolkit.fem.probes import Probes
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
            submesh, entity_map, _, _ = create_submesh(medium.mesh, self.domain.dim, cells)
            own = np.arange(cells.size, dtype=np.int32)
            parents = entity_map.sub_topology_to_topology(own, inverse=False)
            for name, whole in (("velocity", self.velocity), ("pressure", self.pressure)):
                part = fem.Function(fem.functionspace(submesh, whole.ufl_element()), name=f"{side}_{name}")
                part.interpolate(whole, cells0=parents, cells1=own)
                fields[part.name] = part
        return fields | ({"multiplier": self.multiplier} if self.multiplier else {})


def collect(model: Model, solution: Solution, probes: Probes, report: SolverReport) -> DarcyStokesResult:
    """Collective. In a closed domain the pressure gets the mean zero."""
    medium, domain, context = model.medium, model.medium.domain, model.context
    level = -model.conditions.level
    if model.conditions.closed:
        weights = model.pressure_mass * model.unit_pressure
        total, volume = domain.comm.allreduce(np.array([solution.pressure, model.unit_pressure]) @ weights)
        level = total / volume
    velocity = _function(model.basis.space, "velocity", solution.velocity)
    modes = _function(model.pressures, "pressure", solution.pressure - level * model.unit_pressure)
    pressure = fem.Function(fem.functionspace(model.mesh, ("DG", model.settings.degree - 1)), name="pressure")
    pressure.interpolate(modes)
    region = fem.Function(fem.functionspace(model.mesh, ("DG", 0)), name="region")
    numbers = np.array([part.group.number for part in medium.parts])
    region.x.array[region.function_space.dofmap.list[:, 0]] = numbers[medium.part]
    names = {part.group.number: part.group.label for part in medium.parts}
    grids = {"solution": Grid.steady(model.mesh, {f.name: f for f in (velocity, pressure, region)}, names)}

    multiplier = None
    if model.multipliers:
        multiplier = _function(model.multipliers, "multiplier", solution.multiplier - level)
        grids["interface"] = _interface_grid(model, velocity, multiplier)

    quantities = flux_summary(
        domain, velocity, source=model.source, gross_source=model.gross_source, context=context
    )
    quantities["probes"] = probes({"velocity": velocity, "pressure": pressure})
    if model.settings.exact:
        quantities["errors"] = _errors(model, velocity, pressure)
    return DarcyStokesResult(
        unknowns=model.unknowns, solver=report, quantities=quantities, grids=grids,
        boundaries=describe_boundaries(domain, model.conditions.patches, medium.porous),
        domain=domain, velocity=velocity, pressure=pressure, multiplier=multiplier, _medium=medium,
    )  # fmt: skip


def _function(space: fem.FunctionSpace, name: str, values: Array) -> fem.Function:
    function = fem.Function(space, name=name)
    function.x.array[: values.size] = values
    function.x.scatter_forward()
    return function


def _interface_grid(model: Model, velocity: fem.Function, multiplier: fem.Function) -> Grid:
    """The multiplier, the flux from the fluid into the porous material, and the fluid's slip velocity."""
    space, interface, dim = multiplier.function_space, model.medium.interface, model.medium.domain.dim
    assert interface
    mesh, degree = model.mesh, model.settings.degree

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


def _errors(model: Model, velocity: fem.Function, pressure: fem.Function) -> dict[str, float]:
    """The paper's four norms. A closed domain's pressures are compared up to one constant."""
    medium, context = model.medium, model.context
    sides = [porous for porous, present in ((False, medium.has_fluid), (True, medium.has_porous)) if present]
    exact = {porous: medium.exact(porous) for porous in sides}
    degree = 2 * model.settings.degree + 3
    dx = {p: cell_measures(model.mesh, [medium.cells(p)], degree=degree)[0] for p in sides}
    level = 0.0
    if model.conditions.closed:
        volume = model.mesh.comm.allreduce(math.fsum(model.pressure_mass * model.unit_pressure**2))
        level = sum(integrate(exact[porous][1] * dx[porous], context) for porous in sides) / volume
    errors = {}
    for porous in sides:
        side, (u, p) = "porous" if porous else "fluid", exact[porous]
        norm: Norm = "Hdiv" if porous else "H1"
        errors[f"{side}_velocity_{norm}"] = error_norm(velocity, u, norm, context, dx=dx[porous])
        shifted = p - medium.scope.constant(level)
        errors[f"{side}_pressure_L2"] = error_norm(pressure, shifted, "L2", context, dx=dx[porous])
    return errors

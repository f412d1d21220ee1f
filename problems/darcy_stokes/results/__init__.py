"""What a solved flow gives: its fields, and the quantities of its summary."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh

from meshes.domain import Domain
from problems.darcy_stokes.results.fields import Fields
from problems.darcy_stokes.device.medium import Medium
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.results.readings import Readings
from problems.darcy_stokes.settings import Exact
from problems.darcy_stokes.device.spaces import Spaces
from problems.darcy_stokes.solving.stages import Iteration
from problems.flow.balance import mass_balance
from problems.toolkit.case.context import Context
from problems.toolkit.case.result import Grid, Result
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import Norm, error_norm, integrate
from problems.toolkit.fem.probes import Probes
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
    fields: Fields,
    readings: Readings,
    probes: Probes,
    iteration: Iteration,
    exact: Exact | None,
    more: Mapping[str, Any],
    context: Context,
) -> DarcyStokesResult:
    """The result for the fields as they are, with ``more`` for its summary. Collective."""
    model, velocity, pressure = fields.model, fields.velocity, fields.pressure
    spaces, medium, multiplier = model.spaces, model.medium, fields.multiplier(iteration.x)
    names = {part.group.number: part.group.label for part in medium.parts}
    grids = {
        "solution": Grid.steady(domain.mesh, {f.name: f for f in (velocity, pressure, fields.region)}, names)
    }
    if multiplier:
        grids["interface"] = _interface_grid(spaces, velocity, multiplier)
    if walls := readings.walls.surface:
        grids["walls"] = Grid.steady(walls[0], {"wall_shear": readings.walls.field(velocity.x.array)})

    source = domain.comm.allreduce(model.sources @ spaces.unit_pressure)
    totals = {"source": source, "gross_source": model.gross_source}
    balance = mass_balance(domain, velocity, **totals, context=context, revolved=spaces.revolved)
    read = readings(iteration.x, fields.mean_level(iteration.x))
    quantities = {"flux": read["flux"], "mass_balance": balance, **read, **more}
    quantities["probes"] = probes({"velocity": velocity, "pressure": pressure})
    if exact:
        quantities["errors"] = _errors(
            spaces, medium, exact, velocity, pressure, model.conditions.closed, context
        )
    return DarcyStokesResult(
        unknowns=count_unknowns(model), solver=iteration.report(), quantities=quantities, grids=grids,
        boundaries=model.conditions.describe(),
        domain=domain, velocity=velocity, pressure=pressure, multiplier=multiplier, _medium=medium,
    )  # fmt: skip


def count_unknowns(model: Model) -> int:
    """The size of the five-field problem, prescribed unknowns included."""
    velocities, pressures = (
        V.dofmap.index_map.size_global for V in (model.spaces.basis.space, model.spaces.pressures)
    )
    multipliers = model.spaces.multipliers
    return int(velocities + pressures + (2 * multipliers.dofmap.index_map.size_global if multipliers else 0))


def _interface_grid(spaces: Spaces, velocity: fem.Function, multiplier: fem.Function) -> Grid:
    """The multiplier, the flux from the fluid into the porous material, and the fluid's slip velocity."""
    space, interface, dim = multiplier.function_space, spaces.interface, spaces.dim
    assert interface
    mesh, degree = spaces.mesh, spaces.degree

    def frames() -> Iterator[tuple[None, Mapping[str, fem.Function]]]:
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
    types = medium.cells_by_type()
    exact = {kind: medium.exact(solution, kind) for kind in types}
    dx = {kind: spaces.dx(cells, 2 * spaces.degree + 3) for kind, cells in types.items()}
    level = 0.0
    if closed:
        volume = spaces.mesh.comm.allreduce(math.fsum(spaces.pressure_mass * spaces.unit_pressure**2))
        level = sum(integrate((exact[kind][1] - pressure) * dx[kind], context) for kind in types) / volume
    errors = {}
    for kind, (u, p) in exact.items():
        norm: Norm = "Hdiv" if kind == "porous" else "H1"
        errors[f"{kind}_velocity_{norm}"] = error_norm(velocity, u, norm, context, dx=dx[kind])
        shifted = p - fem.Constant(spaces.mesh, level)
        errors[f"{kind}_pressure_L2"] = error_norm(pressure, shifted, "L2", context, dx=dx[kind])
    return errors

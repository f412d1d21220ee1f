"""What a Stokes or Navier-Stokes run reports."""

import logging
from typing import Any

import ufl

from problems.flow.balance import flux_summary
from problems.flow.boundaries import Facets, anywhere, describe_boundaries
from problems.stokes.model import TaylorHood
from problems.stokes.normals import Array
from problems.toolkit.case.result import Grid, Result
from problems.toolkit.fem.facets import facets_at_nodes
from problems.toolkit.fem.integrals import error_norm, facet_measures
from problems.toolkit.fem.probes import Probes
from solvers.core.report import SolverReport

_LOG = logging.getLogger(__name__)


def collect(model: TaylorHood, probes: Probes, report: SolverReport, **quantities: Any) -> Result:
    """The result for the model's state. It completes that state's pressure, so it comes last."""
    domain, context = model.domain, model.context
    with context.stage("results"):
        if not model.loads.forced and not anywhere(model.mesh, model.u.x.array != 0):
            _LOG.warning("Nothing drives the flow. Give a boundary a velocity, a flow rate or a pressure.")
        model.add_background()
        forces = _forces(model)
        model.p.x.array[:] += model.loads.hydrostatic_in(model.Q)
        fields = {"velocity": model.u, "pressure": model.p}
        quantities |= flux_summary(domain, model.u, context=context) | {"forces": forces}
        if scales := model.settings.reference:
            unit = scales.speed**2 * (scales.area or scales.length ** (domain.dim - 1)) / 2
            quantities["force_coefficients"] = {
                name: [f / unit for f in force] for name, force in forces.items()
            }
        quantities["probes"] = probes(fields)
        if model.exact:
            u, p = model.exact
            quantities["errors"] = {
                "velocity_L2": error_norm(model.u, u, "L2", context),
                "velocity_H1": error_norm(model.u, u, "H1", context),
                "pressure_L2": error_norm(model.p, p, "L2", context, remove_mean=model.closed),
            }
        return Result(
            unknowns=model.unknowns,
            solver=report,
            quantities=quantities,
            grids={"solution": Grid.steady(model.mesh, fields)},
            boundaries=describe_boundaries(domain, model.patches),
        )


def _forces(model: TaylorHood) -> dict[str, list[float]]:
    """The force of the fluid on each named boundary.

    The integral of the computed stress is corrected by the residual of the momentum equation at the
    boundary's nodes, which doubles its order of convergence. Boundaries that meet share a node's correction.
    """
    mesh, V, dim = model.mesh, model.V, model.domain.dim
    v, n = ufl.TestFunction(V), ufl.FacetNormal(mesh)
    owned = V.dofmap.index_map.size_local

    def at_nodes(traction: ufl.core.expr.Expr, facets: Facets) -> Array:
        (ds,) = facet_measures(mesh, [facets], degree=2 * model.settings.degree + 1)
        return model.assemble_vector(ufl.dot(traction, v) * ds).reshape(-1, dim)[:owned]

    # One form gives the traction that the weak form implies, or the true one. The
    # Laplacian's lacks a term that has tangential derivatives only, and so is exact on a wall.
    missing, hydrostatic = model.scope.constant(0.0), model.scope.constant(0.0)
    tangential = ufl.grad(model.u).T * n - ufl.div(model.u) * n
    pressure = model.p + hydrostatic * model.loads.hydrostatic
    traction = model.mu * (model.strain(model.u) * n + missing * tangential) - pressure * n
    everywhere = model.domain.exterior_facets
    defect = model.reactions().reshape(-1, dim) - at_nodes(traction, everywhere)
    defect /= facets_at_nodes(V, everywhere)[:, None].clip(min=1)
    missing.value, hydrostatic.value = float(not model.symmetric_gradient), 1.0
    forces = {}
    for group in model.domain.boundaries:
        reaction = at_nodes(traction, group.entities) + facets_at_nodes(V, group.entities)[:, None] * defect
        forces[group.label] = (0.0 - mesh.comm.allreduce(reaction.sum(axis=0))).tolist()
    return forces

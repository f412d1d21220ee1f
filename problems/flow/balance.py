"""The balance of mass: before a solve in a closed domain, and after any solve."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.flow.boundaries import Facets, Patch
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.assembly import vector_of
from problems.toolkit.fem.integrals import boundary_fluxes, facet_measures, integrate

_LOG = logging.getLogger(__name__)

# Flat facets cut corners off a curved inlet, so data that balance on paper may miss by a little.
_REFUSED, _MENTIONED = 5e-3, 1e-5
# Below this fraction of the speed, a normal velocity is rounding in the coordinates.
_TANGENTIAL = 1e-9


def check_net_inflow(
    mesh: Mesh,
    velocities: Mapping[Patch, ufl.core.expr.Expr],
    rates: Mapping[Patch, float],
    *,
    source: float = 0.0,
    gross_source: float = 0.0,
    context: Context | None = None,
    revolved: bool = False,
    warn: bool = True,
) -> dict[str, float]:
    """Refuse a closed domain whose prescribed velocities, flow rates and total ``source`` do not balance.

    It integrates the data themselves, so the verdict does not depend on the element. ``gross_source`` is
    the integral of the source's magnitude. Returns the inflows by the names of the patches. Collective.
    """
    n = ufl.FacetNormal(mesh)
    inflows = {patch.name: rate for patch, rate in rates.items()} | ({"sources": source} if source else {})
    gross, speed = sum(map(abs, rates.values())) + max(abs(source), gross_source), 0.0
    for patch, velocity in velocities.items():
        (ds,) = facet_measures(mesh, [patch.facets], degree=10, revolved=revolved)
        inflows[patch.name] = -integrate(ufl.dot(velocity, n) * ds, context)
        gross += integrate(abs(ufl.dot(velocity, n)) * ds, context)
        speed += integrate(ufl.sqrt(ufl.dot(velocity, velocity)) * ds, context)
    net = sum(inflows.values())
    if abs(net) <= _MENTIONED * gross / 2 + _TANGENTIAL * speed:
        return inflows
    if abs(net) > _REFUSED * gross / 2:
        parts = ", ".join(f"{name} {rate:.6g}" for name, rate in inflows.items() if abs(rate) > 1e-9 * gross)
        raise CaseError(
            f"The domain is closed, but its net inflow is {net:.6g} ({parts}). "
            "Balance the flows, or give one boundary a 'pressure' or a 'traction'."
        )
    if warn:
        share = 200 * abs(net) / gross
        _LOG.warning("Inflow and outflow differ by %.2g%%. Both are adjusted to their mean.", share)
    return inflows


def absorb_net_inflow(
    velocities: Sequence[tuple[fem.Function, Facets]],
    *,
    source: float = 0.0,
    context: Context | None = None,
    revolved: bool = False,
) -> None:
    """Adjust discrete boundary values so that their net outflow equals ``source`` to rounding.

    Each function, in a Lagrange or an H(div) space, comes with the facets of its own mesh that bound the
    domain. A node's normal velocity changes in proportion to its speed, so walls stay at rest. Collective.
    """
    changes, totals = [], np.zeros(2)
    for u, facets in velocities:
        V = u.function_space
        weights = outflow_weights(V, facets, context, revolved=revolved)
        values = u.x.array.reshape(weights.shape)
        sizes = np.linalg.norm(weights, axis=1, keepdims=True)
        largest = V.mesh.comm.allreduce(sizes.max(initial=0.0), op=MPI.MAX)
        normals = np.divide(weights, sizes, out=np.zeros_like(weights), where=sizes > 1e-12 * largest)
        change = np.linalg.norm(values, axis=1, keepdims=True) * normals
        owned = V.dofmap.index_map.size_local
        totals += V.mesh.comm.allreduce(np.array([np.sum((weights * a)[:owned]) for a in (values, change)]))
        changes.append((values, change))
    net, capacity = totals
    if capacity > 0:
        for values, change in changes:
            values -= (net - source) / capacity * change


def outflow_weights(
    V: fem.FunctionSpace, facets: Facets, context: Context | None = None, *, revolved: bool = False
) -> NDArray[np.float64]:
    """The flux of each basis function through ``facets``: one row per node, ghosts included. Collective."""
    flux = (
        ufl.dot(ufl.TestFunction(V), ufl.FacetNormal(V.mesh))
        * facet_measures(V.mesh, [facets], revolved=revolved)[0]
    )
    weights = vector_of(flux, context)
    weights.scatter_forward()
    return weights.array.reshape(-1, V.dofmap.bs)


def flux_summary(domain: Domain, velocity: fem.Function, *, context: Context | None = None) -> dict[str, Any]:
    """The summary's ``flux``, outward per named boundary, and its ``mass_balance``. Collective."""
    flux = boundary_fluxes(domain, velocity, context)
    return {"flux": flux, "mass_balance": mass_balance(domain, velocity, context=context)}


def mass_balance(
    domain: Domain,
    velocity: fem.Function,
    *,
    source: float = 0.0,
    gross_source: float = 0.0,
    context: Context | None = None,
    revolved: bool = False,
) -> float:
    """The net outflow less ``source``, relative to the flow through the domain. Collective.

    Where nothing flows through, it is relative to the integral of the speed over the boundary.
    """
    normal = ufl.dot(velocity, ufl.FacetNormal(domain.mesh))
    (ds,) = facet_measures(domain.mesh, [domain.exterior_facets], revolved=revolved)
    through = (integrate(abs(normal) * ds, context) + max(abs(source), gross_source)) / 2
    speed = integrate(ufl.sqrt(ufl.dot(velocity, velocity)) * ds(degree=4), context)
    scale = through if through > _TANGENTIAL * speed else speed
    return abs(integrate(normal * ds, context) - source) / (scale or 1.0)

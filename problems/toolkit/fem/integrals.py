"""Integrals over a mesh and its groups: totals, fluxes and error norms. All are collective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.toolkit.case.context import Context
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.quadrature import interior_scheme

type Norm = Literal["L2", "H1", "H1_semi", "Hdiv", "Hcurl"]

_DERIVATIVES = {"H1": ufl.grad, "H1_semi": ufl.grad, "Hdiv": ufl.div, "Hcurl": ufl.curl}


def integrate(form: ufl.Form | fem.Form, context: Context | None = None, **options: Any) -> float:
    """The value of a functional, summed over the ranks. ``options`` are those of ``fem.form``."""
    if isinstance(form, ufl.Form):
        if form.empty():
            return 0.0
        form = compile_form(form, context, **options)
    return float(form.mesh.comm.allreduce(fem.assemble_scalar(form)))


def cell_measures(
    mesh: Mesh, groups: Sequence[NDArray[np.int32]], *, degree: int | None = None, revolved: bool = False
) -> list[ufl.Measure]:
    """One ``dx`` for each array of cells. They may overlap, be empty or hold ghosts, and may share a form."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return measures(
        "dx", mesh, [np.asarray(cells[cells < owned], np.int32) for cells in groups], degree, revolved
    )


def facet_measures(
    mesh: Mesh, groups: Sequence[NDArray[np.int32]], *, degree: int | None = None, revolved: bool = False
) -> list[ufl.Measure]:
    """One ``ds`` for each array of exterior facets, on the same terms as ``cell_measures``."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    owned = topology.index_map(topology.dim - 1).size_local
    entities = [
        fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, topology, np.asarray(facets[facets < owned], np.int32)
        )
        for facets in groups
    ]
    return measures("ds", mesh, entities, degree, revolved)


def boundary_integrals(
    domain: Domain,
    integrand: Any,
    context: Context | None = None,
    *,
    degree: int | None = None,
    revolved: bool = False,
) -> dict[str, float]:
    """The integral over each boundary group, by label. One compiled kernel serves them all."""
    return {
        group.label: integrate(
            integrand * facet_measures(domain.mesh, [group.entities], degree=degree, revolved=revolved)[0],
            context,
        )
        for group in domain.boundaries
    }


def boundary_fluxes(
    domain: Domain,
    vector: ufl.core.expr.Expr,
    context: Context | None = None,
    *,
    degree: int | None = None,
    revolved: bool = False,
) -> dict[str, float]:
    """The outward flux of a vector field through each boundary group, by label."""
    return boundary_integrals(
        domain, ufl.dot(vector, ufl.FacetNormal(domain.mesh)), context, degree=degree, revolved=revolved
    )


def error_norm(
    computed: ufl.core.expr.Expr,
    exact: ufl.core.expr.Expr,
    norm: Norm = "L2",
    context: Context | None = None,
    *,
    dx: ufl.Measure | None = None,
    remove_mean: bool = False,
) -> float:
    """The norm of ``computed - exact``, with derivatives taken cell by cell.

    By default it is taken over the mesh of ``computed``, with a quadrature that is exact for the square of
    a polynomial two degrees above it. ``remove_mean`` compares scalars up to a constant.
    """
    mesh = ufl.domain.extract_unique_domain(computed)
    if dx is None:
        degree = ufl.algorithms.estimate_total_polynomial_degree(ufl.algorithms.expand_derivatives(computed))
        dx = ufl.dx(domain=mesh, degree=2 * degree + 4)
    error = computed - exact
    if remove_mean:
        mean = integrate(error * dx, context) / integrate(fem.Constant(mesh, 1.0) * dx, context)
        error -= fem.Constant(mesh, mean)
    parts = [] if norm == "H1_semi" else [error]
    if norm != "L2":
        parts.append(_DERIVATIVES[norm](error))
    return math.sqrt(abs(integrate(sum(ufl.inner(part, part) for part in parts) * dx, context)))


@dataclass(frozen=True)
class Revolved:
    """A measure on the half plane y >= 0, taken over its revolution about the x axis."""

    measure: ufl.Measure

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return integrand * (2 * math.pi * ufl.SpatialCoordinate(self.measure.ufl_domain())[1]) * self.measure

    def __call__(self, **changes: Any) -> "Revolved":
        return Revolved(self.measure(**changes))


def measures(
    kind: str, mesh: Mesh, entities: list[NDArray[np.int32]], degree: int | None, revolved: bool
) -> list[ufl.Measure]:
    """One measure for each array of DOLFINx's integration entities. A revolution adds one to the degree."""
    data, metadata = list(enumerate(entities, start=1)), dict[str, Any]()
    if degree is not None:
        metadata["quadrature_degree"] = degree + revolved
        if kind == "dx":
            metadata["quadrature_rule"] = interior_scheme(mesh.basix_cell(), degree)
    plain = [
        ufl.Measure(kind, domain=mesh, subdomain_id=number, subdomain_data=data, metadata=metadata)
        for number, _ in data
    ]
    return list(map(Revolved, plain)) if revolved else plain

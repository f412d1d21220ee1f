"""The level of the pressure, which the flow solvers take off their loads."""

import math
from collections.abc import Sequence

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from problems.toolkit.case.context import Context
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import integrate


def mean_pressure(
    mesh: Mesh, tractions: Sequence[tuple[ufl.core.expr.Expr, ufl.Measure]], context: Context
) -> float:
    """The mean of -t . n over stress vectors t, each on its own facets; 0 if there are none. Collective."""
    n, one, mean = ufl.FacetNormal(mesh), fem.Constant(mesh, 1.0), fem.Constant(mesh, 0.0)
    area = math.fsum(integrate(one * ds, context) for _, ds in tractions)
    excesses = [compile_form(ufl.dot(t + mean * n, n) * ds, context) for t, ds in tractions]
    # The second pass removes the rounding of the first. Of an atmosphere, that would be a load of its own.
    for _ in range(2):
        mean.value -= math.fsum(integrate(excess) / area for excess in excesses)
    return float(mean.value)

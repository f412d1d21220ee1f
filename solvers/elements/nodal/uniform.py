"""Forms of any degree from their kernels for linear functions.

At a point, an integrand of first order cannot tell a function from its jet, the linear function with the
same value and gradient there. If the cells are straight and the coefficients are constant in each, the
integrand is also the same at every point. So a tensor of any degree is the linear one, taken at the centre of
the cell or the facet, times moments of the jets on the reference cell. That is the tensor representation of
Kirby and Logg (2006), with FFCx's kernel for the part that depends on the form and the geometry.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import permutations

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import IntegralType
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.replace import Replacer
from ufl.corealg.traversal import unique_pre_traversal

from solvers.elements.nodal.basis import Array, Indices, NodalBasis

_LANES = 4  # as in integral.h
_NO_COEFFICIENTS = (ufl.Argument, ufl.classes.MultiIndex, ufl.classes.Label)


@dataclass(frozen=True)
class UniformForm:
    """A bilinear form on a basis's twin, as its ``linear`` kernels and the ``degrees`` of its quadratures."""

    linear: fem.Form
    degrees: Mapping[str, int]

    def moments(
        self, basis: NodalBasis, kind: IntegralType, entities: Indices
    ) -> tuple[Array, Indices | int]:
        """The tables for this kind of integral, and the one that joins each side to the other."""
        cell, dim = basis.mesh.basix_cell(), basis.mesh.topology.dim
        tables = _moments(cell, basis.degree, dim - (kind != IntegralType.cell), self.degrees[kind.name])
        if kind != IntegralType.interior_facet:
            return tables, 0
        vertices = basis.mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
        facets = entities[..., 1]
        own = vertices[entities[..., :1], np.array(basix.topology(cell)[dim - 1])[facets]]
        order = (own[..., None] == own[:, ::-1, None]).argmax(axis=-1)
        turn = order[..., 0] if dim == 2 else 2 * order[..., 0] + (order[..., 1] > order[..., 2])
        return tables, (facets * (dim + 1) + facets[:, ::-1]) * dim * (dim - 1) + turn


def compile_uniform(
    form: ufl.Form, basis: NodalBasis, compiler: Callable[[ufl.Form], fem.Form]
) -> UniformForm | fem.Form:
    """A bilinear form as a ``UniformForm`` if it is one and gains by it, and else as it is. Collective."""
    arguments, integrals = form.arguments(), form.integrals()
    rules = {(each.integral_type(), each.metadata().get("quadrature_degree")) for each in integrals}
    if not (
        basis.degree > 1
        and basis.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        and all(argument.ufl_function_space() is basis.twin for argument in arguments)
        and len(rules) == len(degrees := dict(rules))
        and all(map(_is_uniform, integrals))
    ):
        return compiler(form)
    lowered = Replacer({each: ufl.Argument(basis.linear_twin, each.number()) for each in arguments})
    integrals = map_integrand_dags(lowered, form).integrals()
    return UniformForm(
        compiler(ufl.Form([each.reconstruct(metadata={"quadrature_degree": 1}) for each in integrals])),
        degrees,
    )


def _is_uniform(integral: ufl.Integral) -> bool:
    """Whether it has a plain rule of a given degree, constant coefficients, and no higher derivatives."""
    metadata = integral.metadata()
    if "quadrature_degree" not in metadata or metadata.get("quadrature_rule") in ("custom", "vertex", "GLL"):
        return False
    return all(
        isinstance(node, _NO_COEFFICIENTS) or node.is_cellwise_constant()
        if isinstance(node, ufl.classes.Terminal)
        else not isinstance(node, ufl.classes.Derivative) or _is_argument(node.ufl_operands[0])
        for node in unique_pre_traversal(integral.integrand())
    )


def _is_argument(expression: ufl.core.expr.Expr) -> bool:
    """Or a component of one."""
    indexed = isinstance(expression, ufl.classes.Indexed)
    return isinstance(expression.ufl_operands[0] if indexed else expression, ufl.Argument)


@cache
def _moments(cell: basix.CellType, degree: int, dim: int, rule: int) -> Array:
    """The means over an entity of this dimension of the products of two Lagrange functions' jets.

    A jet is moved to the entity's centre, and given by its values at the cell's vertices. The axes are
    the table, the first node, the two jets' vertices, and the second node, padded with zeros. A cell has one
    table. Facets have one for each first facet, second facet, and order in which the second's vertices meet
    the first's.
    """
    vertices = basix.geometry(cell)
    element = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)
    local, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[dim][0], rule)
    orders = list(permutations(range(dim + 1))) if dim + 1 < len(vertices) else [range(dim + 1)]
    corners = vertices[np.array(basix.topology(cell)[dim])[:, orders]]
    points = np.column_stack([1 - local.sum(axis=1), local]) @ corners
    table = element.tabulate(1, points.reshape(-1, vertices.shape[1])).reshape(
        len(vertices), *points.shape[:3], -1
    )
    offsets = vertices - corners.mean(axis=2, keepdims=True)
    jets = table[0][..., None, :] + np.einsum("foai,ifoqn->foqan", offsets, table[1:])
    jets[np.abs(jets) < 1e-12] = 0.0  # so that two functions without a trace on a facet do not meet there
    padded = np.pad(jets, [(0, 0)] * 4 + [(0, -element.dim % _LANES)])
    first = np.einsum("q,fqan->fnaq", weights / weights.sum(), jets[:, 0])
    products = first.reshape(len(first), 1, 1, -1, weights.size) @ padded.reshape(*padded.shape[:3], -1)
    return products.reshape(-1, element.dim, len(vertices), *padded.shape[3:])

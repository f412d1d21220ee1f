"""The weight of the jumps in the viscous term: what each cell needs to be stable, and a margin.

A cell's facets take from the form at most the sum of w |shear|^2 / (2 sigma), in units of its 2 mu. The shear
is the tangential part of eps(u) n. w is 1 on a wall, at most 1 on the interface, and between two cells the
facet's viscosity over the cell's. So sigma = margin C det F / (2 det K), with the cell's trace constant C,
takes at most 1 / margin of the strain energy.
"""

from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.interface import neighbours
from problems.darcy_stokes.device.spaces import Array, Expr, Indices, Spaces
from problems.darcy_stokes.terms.viscosity import rule_degrees
from problems.toolkit.fem.quadrature import cell_rule
from solvers.elements.strain_traces import trace_constants

# By dimension. Any above 1 is stable. These keep a flow rate's error of one sign: near 1.3 that of degree 2
# cancels on equilateral triangles. On tetrahedra it is still far from that.
_MARGINS = {2: 2.0, 3: 1.1}


@dataclass(frozen=True, eq=False)
class Penalty:
    """The weight sigma of a jump, from one side of a facet.

    It is the local cell's entry of ``factors``, times the facet's Jacobian determinant over the cell's, and
    at least ``gamma`` over the facet's diameter.
    """

    factors: Array
    gamma: float = 0.0

    def on(self, mesh: Mesh) -> Expr:
        factor = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        factor.x.array[factor.function_space.dofmap.list[:, 0]] = self.factors
        facet, cell = (abs(J(mesh)) for J in (ufl.classes.FacetJacobianDeterminant, ufl.JacobianDeterminant))
        gamma = fem.Constant(mesh, float(self.gamma))
        return ufl.max_value(factor * facet / cell, gamma / _diameter(mesh.topology.dim, facet))

    def at(self, dim: int, cells: Indices, facet: Array, cell: Array) -> Array:
        """The same in numbers, given the two determinants by (cell, point)."""
        return np.maximum(self.factors[cells, None] * facet / cell, self.gamma / _diameter(dim, facet))


def least_penalty(spaces: Spaces, viscosities: Array, held: Indices, parted: NDArray[np.bool_]) -> Penalty:
    """For the local cells' ``viscosities``. They and the weight are zero in Darcy material. Collective.

    Of the boundary, only the sides ``held`` count. A facet flagged ``parted`` is a wall to both its cells.
    """
    mesh, cell = spaces.mesh, spaces.mesh.basix_cell()
    factors = la.vector(mesh.topology.index_map(spaces.dim))
    owned = factors.index_map.size_local
    facets, beyond = (array[:owned] for array in neighbours(mesh))
    own, other = viscosities[:owned, None], viscosities[beyond]
    inner = (beyond >= 0) & (other > 0) & ~parted[facets]
    weights = np.divide(2 * other, own + other, out=1.0 * (beyond >= 0), where=inner)
    weights[*held.T] = 1.0
    within, around = (degree + spaces.revolved for degree in rule_degrees(spaces))
    rules = cell_rule(cell, within), basix.make_quadrature(basix.cell.subentity_types(cell)[-2][0], around)
    constants = trace_constants(
        mesh, spaces.degree, weights * (own > 0), inner, rules, revolved=spaces.revolved
    )
    factors.array[:owned] = _MARGINS[spaces.dim] / 2 * constants
    factors.scatter_forward()
    return Penalty(factors.array.copy())


def uniform_penalty(spaces: Spaces, gamma: float) -> Penalty:
    """With one factor for all cells: twice what the trace inequality of Warburton and Hesthaven (2003) asks
    of a straight one, facet by facet. The radius of a revolution counts as half a degree."""
    k, dim = spaces.degree + spaces.revolved / 2, spaces.dim
    return Penalty(np.full(len(spaces.volumes), (dim + 1) * k * (k + dim - 1) / 2), gamma)


def _diameter[T: (Array, Expr)](dim: int, facet: T) -> T:
    return facet if dim == 2 else (2 * facet) ** 0.5

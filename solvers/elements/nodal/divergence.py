"""The divergence and the normal traces of the nodal BDM basis, from tables on the reference cell.

Piola's map makes both the same on every cell, curved or not, up to signs. So they need no assembly, and the
flux that leaves one cell enters the next to the last bit.
"""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from solvers.elements.nodal.basis import Array, Indices, NodalBasis
from solvers.elements.nodal.numbering import Numbering

_DENOMINATOR = 5040  # of a flux through a reference facet, up to degree 3 and with a quadratic weight


class Divergence:
    """-(q, div(w v)), for q in ``pressures``: discontinuous, one degree lower, and orthogonal on each cell.

    The weight w is 1, or has the values ``weights`` at the mesh's nodes. A cell's first function is the
    constant ``unit``. ``rows`` holds the owned cells' unknowns.
    """

    def __init__(self, basis: NodalBasis, weights: Array | None = None) -> None:
        self._basis, self._element, mesh = basis, basis.space.element.basix_element, basis.mesh
        cell, degree, dim = self._element.cell_type, self._element.degree, mesh.topology.dim
        legendre = basix.ufl.element("DG", cell, degree - 1, basix.LagrangeVariant.legendre)
        self.pressures = fem.functionspace(mesh, legendre)
        self.rows: Indices = self.pressures.dofmap.list[: mesh.topology.index_map(dim).size_local]
        self.unit = float(basix.cell.volume(cell)) ** -0.5
        self._on_facet = np.array(self._element.entity_dofs[dim - 1])

        # One table for each of the weight's shape functions.
        points, rule = basix.make_quadrature(cell, 2 * degree + 2)
        shape = (
            basix.ufl.element("DG", cell, 0)
            if weights is None
            else mesh.ufl_domain().ufl_coordinate_element()
        )
        w, v = shape.basix_element.tabulate(1, points)[..., 0], self._element.tabulate(1, points)
        slopes = np.einsum("pg,ipni->gpn", w[0], v[1:]) + np.einsum("ipg,pni->gpn", w[1:], v[0])
        self._outflows = np.round(rule @ slopes * _DENOMINATOR) / _DENOMINATOR
        self._tables = -(legendre.basix_element.tabulate(0, points)[0, :, :, 0].T * rule) @ slopes
        self._tables[np.abs(self._tables) < 1e-12] = 0.0
        self._tables[:, 0] = -self.unit * self._outflows
        self._weights = (
            np.ones((len(basis.dofs), 1)) if weights is None else weights[mesh.geometry.dofmaps[0]]
        )

    def matrix(self, numbering: Numbering) -> csr_array:
        """This rank's rows, with the numbering's global columns."""
        cells, (i, j) = len(self.rows), np.nonzero(self._tables.any(axis=0))
        columns = numbering.index[self._basis.dofs[:cells]][:, j]
        values = self._basis.outward[:cells, j] * _combine(self._weights[:cells], self._tables[:, i, j].T)
        shape, active = (self.rows.size, numbering.comm.allreduce(numbering.size)), columns >= 0
        return csr_array((values[active], (self.rows[:, i][active], columns[active])), shape)

    def of(self, velocity: Array) -> Array:
        """This rank's rows, for values at all local unknowns."""
        cells, result = slice(len(self.rows)), np.empty(self.rows.size)
        values = velocity[self._basis.dofs[cells]] * self._basis.outward[cells]
        result[self.rows] = sum(
            w[:, None] * (values @ t.T) for w, t in zip(self._weights[cells].T, self._tables, strict=True)
        )
        return result

    def forces(self, pairs: Indices, pressure: Array) -> Array:
        """The transpose times an owned cell's pressure, at the functions of each (cell, local facet)."""
        cells, functions = pairs[:, 0], self._on_facet[pairs[:, 1]]
        forces = np.einsum("cg,gcn->cn", self._weights[cells], pressure[self.rows[cells]] @ self._tables)
        return np.take_along_axis(forces * self._basis.outward[cells], functions, axis=1)

    def outflows(self, pairs: Indices) -> Array:
        """The weighted flux out of each (cell, local facet) of its functions, ordered as ``on_facets``."""
        functions = self._on_facet[pairs[:, 1]]
        fluxes = _combine(self._weights[pairs[:, 0]], self._outflows.T[functions])
        return self._basis.outward[pairs[:, :1], functions] * fluxes

    def traces(self, pairs: Indices, points: Array, normals: Array) -> Array:
        """v . n of those functions, at each reference facet's ``points`` and with its normal."""
        tables = [
            self._element.tabulate(0, points[facet])[0][:, functions] @ normals[facet]
            for facet, functions in enumerate(self._on_facet)
        ]
        return (
            np.array(tables)[pairs[:, 1]]
            * self._basis.outward[pairs[:, :1], self._on_facet[pairs[:, 1]]][:, None]
        )

    def functions(self, pairs: Indices) -> Indices:
        """Their numbers in the cell."""
        return self._on_facet[pairs[:, 1]]


def _combine(weights: Array, tables: Array) -> Array:
    """Sum each cell's weights times the last axis, in an order that both cells of a facet share."""
    terms = weights[:, None] * tables
    if terms.shape[2] == 1:
        return terms[..., 0]
    return np.take_along_axis(terms, np.argsort(np.abs(terms), axis=2), axis=2).cumsum(axis=2)[..., -1]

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

_DENOMINATOR = 720  # of the Newton-Cotes weights on an edge or a triangle, up to degree 3


class Divergence:
    """-(q, div v), for q in ``pressures``: discontinuous, one degree lower, and orthogonal on each cell.

    A cell's first function is the constant ``unit``. ``rows`` holds the owned cells' unknowns.
    """

    def __init__(self, basis: NodalBasis) -> None:
        self._basis, self._element = basis, basis.space.element.basix_element
        cell, degree, dim = self._element.cell_type, self._element.degree, basis.mesh.topology.dim
        legendre = basix.ufl.element("DG", cell, degree - 1, basix.LagrangeVariant.legendre)
        self.pressures = fem.functionspace(basis.mesh, legendre)
        self.rows: Indices = self.pressures.dofmap.list[: basis.mesh.topology.index_map(dim).size_local]
        self.unit = float(basix.cell.volume(cell)) ** -0.5

        points, weights = basix.make_quadrature(cell, 2 * degree)
        slopes = np.einsum("ipni->pn", self._element.tabulate(1, points)[1:])
        modes = legendre.basix_element.tabulate(0, points)[0, :, :, 0]
        self._outflows = np.round(weights @ slopes * _DENOMINATOR) / _DENOMINATOR
        self._table = -(modes.T * weights) @ slopes
        self._table[np.abs(self._table) < 1e-12] = 0.0
        self._table[0] = -self.unit * self._outflows
        self._on_facet = np.array(self._element.entity_dofs[dim - 1])

    def matrix(self, numbering: Numbering) -> csr_array:
        """This rank's rows, with the numbering's global columns."""
        cells, (i, j) = len(self.rows), np.nonzero(self._table)
        columns = numbering.index[self._basis.dofs[:cells]][:, j]
        values, active = self._basis.outward[:cells, j] * self._table[i, j], columns >= 0
        shape = (self.rows.size, numbering.comm.allreduce(numbering.size))
        return csr_array((values[active], (self.rows[:, i][active], columns[active])), shape)

    def of(self, velocity: Array) -> Array:
        """This rank's rows, for values at all local unknowns."""
        cells, result = len(self.rows), np.empty(self.rows.size)
        result[self.rows] = (velocity[self._basis.dofs[:cells]] * self._basis.outward[:cells]) @ self._table.T
        return result

    def outflows(self, pairs: Indices) -> Array:
        """The flux out of each (cell, local facet) of its functions, in the order of ``on_facets``."""
        functions = self._on_facet[pairs[:, 1]]
        return self._basis.outward[pairs[:, :1], functions] * self._outflows[functions]

    def moments(self, pairs: Indices, values: Array, points: Array, normals: Array) -> Array:
        """The same for the sum of ``values`` times v . n, at each reference facet's points and normal."""
        result = np.empty((len(pairs), self._on_facet.shape[1]))
        for facet, functions in enumerate(self._on_facet):
            chosen = pairs[:, 1] == facet
            traces = self._element.tabulate(0, points[facet])[0][:, functions] @ normals[facet]
            result[chosen] = self._basis.outward[pairs[chosen, :1], functions] * (values[chosen] @ traces)
        return result

"""Mass matrices of the nodal basis, lumped into one block for each node."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from solvers.elements.nodal.assembly import cell_matrices
from solvers.elements.nodal.basis import Array, NodalBasis
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import from_scipy, send_to_owners

_UNEVEN = 0.5  # the loss in the logarithm of a cell's determinant, for each component


def lumping_factor(basis: NodalBasis) -> float:
    """The total of a Lagrange mass matrix over that of its diagonal."""
    mass = _lagrange_mass(basis)
    return float(mass.sum() / mass.trace())


def lumped_diagonal(numbering: Numbering, cells: NDArray[np.intp], density: Array) -> Array:
    """The diagonal of the lumped mass matrix with this density on these owned cells. Collective."""
    basis = numbering.basis
    entries = np.square(basis.directions[cells]).sum(axis=2) * _node_masses(basis, cells, density)
    return numbering.gather(basis.sum(entries, basis.dofs[cells]))


def lumped_couplings(numbering: Numbering, cells: NDArray[np.intp], density: Array) -> csr_array:
    """That matrix's entries above the diagonal, in local rows and columns. Collective.

    On a thin cell the functions at a node are nearly parallel, and the diagonal alone misses that.
    """
    basis = numbering.basis
    i, j = np.nonzero(np.triu(basis.nodes[:, None] == basis.nodes, 1))
    directions, rows = basis.directions[cells], numbering.index[basis.dofs[cells]]
    values = np.einsum("cka,cka->ck", directions[:, i], directions[:, j]) * _node_masses(
        basis, cells, density
    )
    low, high = np.minimum(rows[:, i], rows[:, j]), np.maximum(rows[:, i], rows[:, j])
    low, high, values = send_to_owners(
        numbering.comm, numbering.size, *(a[low >= 0] for a in (low, high, values))
    )
    return csr_array((values, (low, high - numbering.start)), (numbering.size,) * 2)


def distributed(numbering: Numbering, blocks: csr_array) -> PETSc.Mat:
    """The block diagonal matrix with each rank's ``blocks``."""
    shape = numbering.size, numbering.comm.allreduce(numbering.size)
    rows = csr_array((blocks.data, blocks.indices + numbering.start, blocks.indptr), shape)
    return from_scipy(numbering.comm, rows, numbering.size)


def uneven_cells(forms: Sequence[fem.Form], basis: NodalBasis, cells: NDArray[np.intp]) -> NDArray[np.bool_]:
    """For these owned cells, whether the density of the mass ``forms`` varies too much in them to be lumped.

    The determinant of a cell's matrix over that of its node blocks is the same for every shape and every
    constant density. It falls as functions appear that avoid the dense parts of the cell.
    """
    mass, dim = _lagrange_mass(basis), basis.mesh.topology.dim
    even = np.linalg.slogdet(mass / mass.diagonal())[1]
    same_node = basis.nodes[:, None] == basis.nodes
    ratios = [
        np.linalg.slogdet(matrices)[1] - np.linalg.slogdet(matrices * same_node)[1]
        for matrices in cell_matrices(forms, basis, cells)
    ]
    return np.concatenate(ratios) / dim < even - _UNEVEN


def _node_masses(basis: NodalBasis, cells: NDArray[np.intp], density: Array) -> Array:
    return (basis.volumes[cells] * density)[:, None] * basis.mesh.topology.dim / basis.nodes.size


def _lagrange_mass(basis: NodalBasis) -> Array:
    element = basis.lagrange.ufl_element().basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = element.tabulate(0, points)[0, :, :, 0]
    return values.T @ (weights[:, None] * values)

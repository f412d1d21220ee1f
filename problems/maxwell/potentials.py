"""The multiplier's degrees of freedom: zero on the outer boundary, and one constant on each cavity's wall.

A potential that is constant on a cavity's wall has a gradient with no curl and no tangential part. Unless
the multiplier's space holds it, nothing determines that part of the field.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from meshes.domain import Domain
from problems.toolkit.fem.facets import cells_and_sides, global_facet_nodes
from ranks.graphs import Parts
from ranks.slices import Slices
from solvers.matrices.sparse import from_scipy

type Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Potentials:
    """``extension`` is square: it copies one dof on each cavity's wall to the whole wall, keeps the
    interior dofs, and ignores the ``unused`` ones."""

    extension: PETSc.Mat
    unused: fem.DirichletBC
    cavities: int

    def restrict(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A matrix of the whole space on the dofs that are used, with the identity on the others."""
        restricted = self.unused_identity()
        restricted.axpy(1.0, matrix.ptap(self.extension), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return restricted

    def unused_identity(self) -> PETSc.Mat:
        """The diagonal matrix with ones on the unused dofs."""
        dofs, owned = self.unused.dof_indices()
        rows = dofs[:owned]
        return _selection(self.unused.function_space, rows, rows + self.extension.getOwnershipRange()[0])


def find_potentials(domain: Domain, space: fem.FunctionSpace) -> Potentials:
    """Sort the boundary's connected pieces into outer ones and cavities. Collective."""
    index_map = space.dofmap.index_map
    own = np.arange(*index_map.local_range)
    boundary = np.sort(fem.locate_dofs_topological(space, domain.dim - 1, domain.exterior_facets))
    boundary = boundary[boundary < own.size]
    columns = own.copy()
    columns[boundary], cavities = _leaders(
        Slices(domain.comm, own.size), boundary, *_boundary_facets(domain, space)
    )

    used = np.flatnonzero(columns >= 0)
    unused = fem.dirichletbc(0.0, np.flatnonzero(columns != own).astype(np.int32), space)
    return Potentials(_selection(space, used, columns[used]), unused, cavities)


def _selection(space: fem.FunctionSpace, rows: Indices, columns: Indices) -> PETSc.Mat:
    """The square matrix with ones at these local rows and global columns."""
    index_map = space.dofmap.index_map
    ones = sparse.csr_array(
        (np.ones(rows.size), (rows, columns)), (index_map.size_local, index_map.size_global)
    )
    return from_scipy(space.mesh.comm, ones, index_map.size_local)


def _boundary_facets(domain: Domain, space: fem.FunctionSpace) -> tuple[Indices, NDArray[np.float64]]:
    """The global dofs of each owned exterior facet, and the signed volume of its cone from the centre."""
    mesh, dim = domain.mesh, domain.dim
    cells, facets = cells_and_sides(mesh, domain.exterior_facets)
    dofs = global_facet_nodes(space, domain.exterior_facets)

    # Facet i of a simplex lies opposite its vertex i.
    order = (facets[:, None] + np.arange(dim + 1)) % (dim + 1)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[:, None], order], :dim]
    outward = np.sign(np.linalg.det(x[:, 1:] - x[:, :1]))
    return dofs, outward * np.linalg.det(x[:, 1:] - domain.bounds.mean(axis=0))


def _leaders(
    dofs: Slices, boundary: Indices, facets: Indices, cones: NDArray[np.float64]
) -> tuple[Indices, int]:
    """For each owned ``boundary`` dof, the lowest dof of its cavity's wall or -1; and the number of cavities.

    A cavity's wall is a connected surface that encloses a negative volume. Collective.
    """
    comm, nodes = dofs.comm, Slices(dofs.comm, boundary.size)
    numbers = np.full(dofs.size, -1)
    numbers[boundary] = nodes.start + np.arange(boundary.size)
    facets = dofs.fetch(numbers, facets)
    first, facets, cones = nodes.send(facets[:, 0], facets, cones)
    surface, count = Parts(nodes, np.repeat(first, facets.shape[1]), facets.ravel()).numbers()
    inner = comm.allreduce(np.bincount(surface[first], cones, count).astype(float)) < 0
    lowest = np.full(count, dofs.total)
    np.minimum.at(lowest, surface, dofs.start + boundary.astype(np.int64))
    comm.Allreduce(MPI.IN_PLACE, lowest, op=MPI.MIN)
    return np.where(inner, lowest, -1)[surface], int(inner.sum())

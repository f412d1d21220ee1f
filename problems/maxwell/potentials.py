"""The multiplier's degrees of freedom: zero on the outer boundary, and one constant on each cavity's wall.

A potential that is constant on a cavity's wall has a gradient with no curl and no tangential part. Unless
the multiplier's space holds it, nothing determines that part of the field.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from meshes.collective import on_root
from meshes.domain import Domain
from meshes.pieces import components
from problems.toolkit.fem.facets import cells_and_sides, global_facet_nodes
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
    pieces = domain.comm.gather(_boundary_facets(domain, space))
    wall_dofs, leaders = on_root(domain.comm, lambda: _cavity_walls(pieces or []))

    own = np.arange(*index_map.local_range)
    columns = own.copy()
    boundary = fem.locate_dofs_topological(space, domain.dim - 1, domain.exterior_facets)
    columns[boundary[boundary < own.size]] = -1
    here = (wall_dofs >= index_map.local_range[0]) & (wall_dofs < index_map.local_range[1])
    columns[wall_dofs[here] - index_map.local_range[0]] = leaders[here]

    used = np.flatnonzero(columns >= 0)
    unused = fem.dirichletbc(0.0, np.flatnonzero(columns != own).astype(np.int32), space)
    return Potentials(_selection(space, used, columns[used]), unused, np.unique(leaders).size)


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


def _cavity_walls(pieces: list[tuple[Indices, NDArray[np.float64]]]) -> tuple[Indices, Indices]:
    """The dofs on the surfaces that enclose a negative volume, and the lowest dof of each one's surface."""
    facets, cones = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    dofs, nodes = np.unique(facets, return_inverse=True)
    first = np.broadcast_to(nodes[:, :1], nodes.shape)
    surface = components(first.ravel(), nodes.ravel(), dofs.size)[1]
    inner = (np.bincount(surface[nodes[:, 0]], weights=cones) < 0)[surface]
    lowest = dofs[np.unique(surface, return_index=True)[1]]
    return dofs[inner], lowest[surface[inner]]

"""Where a simplex mesh is stretched, and which cells and nodes must then be relaxed together.

A *slab* is a set of stretched cells that meet at their large facets: a column of a boundary layer, or one
layer of a swept mesh. A *cluster* is a set of nodes that lie close together, as seen from such cells: a line
across the boundary layer, or a cross-section of the swept mesh. Neither needs a structured mesh.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.matrices.grouping import Array, Blocks, Labels, linked_groups
from solvers.matrices.sparse import from_triplets

type Flags = NDArray[np.bool_]

PATCH_SIZE = {2: 50_000, 3: 6_000}
"""About the most unknowns in a patch that is not flat, by dimension. It keeps the memory linear."""

_CLOSE = 0.35  # a distance over the cell's longest edge
_STRETCHED = {2: 3.3, 3: 4.5}  # the longest edge over the least height, by dimension
_SLIVER = 12.0  # the same, for cells that are too few to make a slab
_SAMPLE = 2000
_FEW = {2: 4, 3: 12}


class CellShapes:
    """The local cells, ghosts included, as the straight simplices between their vertices.

    ``slenderness[c, f]`` is the longest edge over the height above the facet ``f``. With ``metrics``, a
    definite matrix for each of the ``cells``, these cells' lengths are measured by it, at equal volume.
    A ``part`` of the cells serves only for their measures.
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: NDArray[np.integer] | None = None,
        metrics: Array | None = None,
        *,
        part: slice = slice(None),
    ) -> None:
        self.mesh, self.dim = mesh, (dim := mesh.topology.dim)
        # Indexed by (axis, vertex, cell), which keeps NumPy's inner loops long.
        x = np.ascontiguousarray(mesh.geometry.x.T[:dim]).take(
            mesh.geometry.dofmaps[0][part].T[: dim + 1], axis=1
        )
        x -= x[:, :1].copy()
        if metrics is not None:
            roots = np.linalg.cholesky(metrics / np.abs(metrics).max(axis=(1, 2), keepdims=True))
            roots /= np.linalg.det(roots)[:, None, None] ** (1 / dim)
            x[:, :, cells] = np.einsum("cji,jvc->ivc", roots, x[:, :, cells])
        self._ends = np.array(np.triu_indices(dim + 1, 1))
        self._squares = np.array([np.square(x[:, i] - x[:, j]).sum(axis=0) for i, j in self._ends.T])
        if dim == 2:
            normals = [x[::-1, 2] * [[1], [-1]], x[::-1, 1] * [[-1], [1]]]
        else:
            normals = [np.cross(x[:, i], x[:, j], axis=0) for i, j in ((2, 3), (3, 1), (1, 2))]
        determinants = np.abs((normals[0] * x[:, 1]).sum(axis=0))
        areas = np.sqrt([np.square(normal).sum(axis=0) for normal in (sum(normals), *normals)])
        self.volumes: Array = determinants / (2 if dim == 2 else 6)
        self.longest: Array = np.sqrt(self._squares.max(axis=0))
        self.slenderness: Array = (areas * (self.longest / determinants)).T
        self.aspects: Array = self.slenderness.T.max(axis=0)

    def stretched(self, among: Flags) -> Flags:
        """The cells on which point relaxation fails. Scattered, mild slivers do no harm. Collective."""
        candidates = among & (self.aspects > _STRETCHED[self.dim])
        if not self.mesh.comm.allreduce(candidates.any(), op=MPI.LOR):
            return candidates
        sizes = self._groups(self._large_facets(candidates), 2**30)[1]
        return candidates & ((sizes >= _FEW[self.dim]) | (self.aspects > _SLIVER))

    def slabs(
        self, stretched: Flags, limit: int, *, conductivity: Array | float = 1.0, whole: Flags | None = None
    ) -> Labels:
        """A label for each cell, or -1. The cells ``whole`` join their neighbours at all facets. Collective.

        A slab of over ``limit`` cells is cut where a Laplacian with this ``conductivity`` couples least.
        """
        joined = self._large_facets(stretched)
        if whole is not None:
            joined[whole] = True
        conductances = (conductivity * self.volumes / self.longest**2)[:, None] * self.slenderness**2
        return np.where(joined.any(axis=1), self._groups(conductances * joined, limit)[0], -1)

    def clusters(self, space: fem.FunctionSpace, stretched: Flags, limit: int) -> Labels:
        """A label for each local node of a Lagrange space, or -1 if no stretched cell has it. Collective."""
        nodes, degree = space.dofmap.list[stretched], space.ufl_element().embedded_superdegree
        x, links, weights = space.tabulate_dof_coordinates()[nodes], [], []
        # A cell that is flat though it has no short edge shows no direction, and joins all its nodes.
        blunt = self._squares[:, stretched].min(axis=0) >= (_CLOSE * self.longest[stretched]) ** 2
        for i, j in np.transpose(np.triu_indices(nodes.shape[1], 1)):
            distances = degree * np.linalg.norm(x[:, i] - x[:, j], axis=1) / self.longest[stretched]
            close = (distances < _CLOSE) | blunt
            links.append(nodes[close][:, [i, j]].T)
            weights.append(distances[close] ** -2)
        labels = linked_groups(space.dofmap.index_map, np.hstack(links), np.concatenate(weights), limit)[0]
        touched = la.vector(space.dofmap.index_map)
        touched.array[nodes] = 1.0
        touched.scatter_reverse(la.InsertMode.add)
        touched.scatter_forward()
        return np.where(touched.array > 0, labels, -1)

    def edge_laplacian(self, linear: fem.FunctionSpace, conductivity: Array) -> PETSc.Mat:
        """A Laplacian on the vertices whose entries fall with the edges' lengths. Collective.

        On stretched cells the stiffness matrix has large entries of both signs along the long edges, which
        lead aggregation astray. This matrix has the same slow modes, and shows them. It is made definite.
        """
        owned, nodes = self.mesh.topology.index_map(self.dim).size_local, linear.dofmap.index_map
        numbers = np.r_[np.arange(*nodes.local_range), nodes.ghosts].astype(np.int32)
        i, j = numbers[linear.dofmap.list[:owned].T[self._ends]].reshape(2, -1)
        weights = (conductivity * self.volumes / self._squares)[:, :owned].ravel()
        entries = (
            np.r_[i, j, i, j],
            np.r_[j, i, i, j],
            np.r_[-weights, -weights, np.tile(weights * (1 + 1e-12), 2)],
        )
        return from_triplets(self.mesh.comm, ((nodes.size_local, None),) * 2, *entries)

    def _large_facets(self, cells: Flags) -> Flags:
        return (self.slenderness * _CLOSE > 1) & cells[:, None]

    def _groups(self, conductances: Array | Flags, limit: int) -> tuple[Labels, Labels]:
        """Link two cells where both give their common facet a conductance."""
        topology = self.mesh.topology
        topology.create_connectivity(self.dim, self.dim - 1)
        slots = np.flatnonzero(conductances)
        facets = topology.connectivity(self.dim, self.dim - 1).array[slots]
        order = np.argsort(facets, kind="stable")
        shared = np.flatnonzero(np.diff(facets[order]) == 0)
        pairs = slots[order[[shared, shared + 1]]]
        weights = conductances.ravel()[pairs].min(axis=0).astype(float)
        return linked_groups(topology.index_map(self.dim), pairs // (self.dim + 1), weights, limit)


def cluster_blocks(space: fem.FunctionSpace) -> Blocks | None:
    """The unknowns of a scalar or vector Lagrange space by cluster, if any cell is stretched. Collective."""
    shapes, nodes, width = CellShapes(space.mesh), space.dofmap.index_map, space.dofmap.bs
    stretched = shapes.stretched(np.ones(shapes.aspects.size, bool))
    if not space.mesh.comm.allreduce(stretched.any(), op=MPI.LOR):
        return None
    labels = shapes.clusters(space, stretched, PATCH_SIZE[shapes.dim] // width)[: nodes.size_local, None]
    rows = width * np.arange(*nodes.local_range)[:, None] + np.arange(width)
    return Blocks.gather(space.mesh.comm, labels, rows)


def stretched_share(mesh: Mesh) -> float:
    """About the share of the cells that are stretched, from a sample. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    shapes = CellShapes(mesh, part=slice(0, cells.size_local, 2 * (cells.size_global // (2 * _SAMPLE)) + 1))
    counts = np.array([np.count_nonzero(shapes.aspects > _STRETCHED[shapes.dim]), shapes.aspects.size])
    stretched, sampled = mesh.comm.allreduce(counts)
    return float(stretched / sampled)

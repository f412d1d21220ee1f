"""A case's data on the cells of one mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry
from numpy.typing import NDArray

from meshes.data.source import Array, Source, show_point
from problems.toolkit.case.errors import CaseError

type Entities = NDArray[np.int32] | None


@dataclass(eq=False)
class MeshData:
    """Continuous data are interpolated between the vertices. Others are constant on each cell."""

    mesh: Mesh
    source: Source

    @cached_property
    def function(self) -> fem.Function:
        """The coefficient for forms. Collective on first use."""
        space = fem.functionspace(self.mesh, ("Lagrange", 1) if self.source.continuous else ("DG", 0))
        function, geometry = fem.Function(space), self.mesh.geometry
        if self.source.continuous:
            nodes = np.empty(len(function.x.array), dtype=np.int64)
            nodes[space.dofmap.list] = geometry.dofmaps[0][:, : geometry.dim + 1]
            function.x.array[:] = self.source(geometry.x[nodes, : geometry.dim])[0]
        else:
            function.x.array[space.dofmap.list[:, 0]] = self.by_cell[0]
        return function

    @cached_property
    def by_cell(self) -> tuple[Array, NDArray[np.bool_]]:
        """The value at each local cell's midpoint, and whether the data cover it."""
        return self.source(_midpoints(self.mesh, self.mesh.geometry.dofmaps[0]))

    def at(self, x: Array, cells: Entities) -> Array:
        """The values at the points ``x[i]``, each as seen from its cell if that is given."""
        return self.source(x)[0] if cells is None or self.source.continuous else self.by_cell[0][cells]


def nodes_of(mesh: Mesh, cells: Entities, facets: Entities) -> NDArray[np.int32]:
    """A row of geometry nodes for each of the facets, or else of the cells; by default, of every cell."""
    if facets is None:
        return mesh.geometry.dofmaps[0] if cells is None else mesh.geometry.dofmaps[0][cells]
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return entities_to_geometry(mesh, mesh.topology.dim - 1, np.asarray(facets, dtype=np.int32))


def sample_points(
    mesh: Mesh, data: Mapping[str, MeshData], key: str, *, cells: Entities, facets: Entities, at_nodes: bool
) -> tuple[Array, NDArray[np.int32]]:
    """The midpoints of cells or facets as columns, their nodes too if asked, and the cell of each point.

    Raises ``CaseError`` unless the data cover the midpoints. Collective.
    """
    nodes = nodes_of(mesh, cells, facets)
    if facets is not None:
        links = mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        cells = links.array[links.offsets[facets]]
    owners = np.arange(len(nodes), dtype=np.int32) if cells is None else cells
    x = _midpoints(mesh, nodes)
    for name, item in data.items():
        covered = item.by_cell[1][owners] if facets is None else item.source(x)[1]
        if bare := mesh.comm.allreduce(sorted(x[~covered].tolist())[:1]):
            raise not_covered(key, name, np.array(min(bare)), item.source)
    if at_nodes:
        x = np.vstack([x, mesh.geometry.x[nodes.T.ravel(), : mesh.geometry.dim]])
        owners = np.tile(owners, 1 + nodes.shape[1])
    return x.T, owners


def not_covered(key: str, name: str, point: Array, source: Source) -> CaseError:
    """The error for an expression that needs data where there are none."""
    return CaseError(
        f"{key} uses data.{name} at {show_point(point)}, which they do not cover. {source.reach()}"
    )


def _midpoints(mesh: Mesh, nodes: NDArray[np.int32]) -> Array:
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    return np.add.reduce([x[column] for column in nodes.T]) / nodes.shape[1]

"""Lagrange elements that are continuous except across some facets."""

import numpy as np
from dolfinx import cpp, fem, graph, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meshes.interface import neighbours

type Indices = NDArray[np.int32]

_TAG = 1507  # of the messages that build the index map


def cut_space(mesh: Mesh, degree: int, facets: Indices) -> fem.FunctionSpace:
    """The Lagrange space whose functions may jump across these facets, ghosts included. Collective.

    A node on the cut has one dof for each part into which the cut divides the cells around it. So it has
    three where three sheets meet, and one on an open end. Forms, probes and boundary conditions work as
    usual, but the element does not tell of the jumps: convert a function with ``broken`` to write it.
    """
    whole = fem.functionspace(mesh, ("Lagrange", degree))
    if not mesh.comm.allreduce(len(facets)):
        return whole
    comm, cells, nodes = mesh.comm, mesh.topology.index_map(mesh.topology.dim), whole.dofmap.list
    fans = _fans(whole, facets)

    # Of all the corners of cells that share a dof, the first in global order gives it its owner.
    width = nodes.shape[1]
    corners = la.vector(cells, width)
    own = np.arange(cells.size_local * width) + float(cells.local_range[0] * width)
    first = np.flatnonzero(_least(corners, fans, own)[: own.size] == own)
    first = first[np.argsort(nodes.ravel()[first], kind="stable")]  # keeps neighbours close in memory
    starts = np.cumsum([0, *comm.allgather(first.size)])
    numbers = np.full(own.size, np.inf)
    numbers[first] = starts[comm.rank] + np.arange(first.size)
    dofs = _least(corners, fans, numbers).astype(np.int64)

    foreign = (dofs < starts[comm.rank]) | (dofs >= starts[comm.rank + 1])
    ghosts, position = np.unique(dofs[foreign], return_inverse=True)
    owners = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
    dofs -= starts[comm.rank]
    dofs[foreign] = first.size + position
    table = graph.adjacencylist(dofs.astype(np.int32).reshape(nodes.shape))._cpp_object
    index_map = IndexMap(comm, first.size, ghosts, owners, _TAG)
    dofmap = cpp.fem.DofMap(whole.dofmap.dof_layout, index_map, 1, table, 1)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, whole.element._cpp_object, dofmap)
    return fem.FunctionSpace(mesh, whole.ufl_element(), space)


def broken(function: fem.Function) -> fem.Function:
    """The same function in the discontinuous space of its degree."""
    space = function.function_space
    copy = fem.Function(fem.functionspace(space.mesh, ("DG", space.ufl_element().degree)), name=function.name)
    copy.x.array[copy.function_space.dofmap.list] = function.x.array[space.dofmap.list]
    return copy


def _fans(whole: fem.FunctionSpace, cut: Indices) -> Indices:
    """For each node of each local cell, a label that it shares with those that uncut facets join it to."""
    nodes, width = whole.dofmap.list, whole.dofmap.list.shape[1]
    facets, beyond = neighbours(whole.mesh)
    cells, sides = np.nonzero((beyond > np.arange(len(nodes))[:, None]) & ~np.isin(facets, cut))
    others = beyond[cells, sides][:, None]
    here = np.array(whole.element.basix_element.entity_closure_dofs[whole.mesh.topology.dim - 1])[sides]
    there = (nodes[cells[:, None], here][:, :, None] == nodes[others]).argmax(axis=2)
    links = ((cells[:, None] * width + here).ravel(), (others * width + there).ravel())
    joins = sparse.coo_array((np.ones(here.size, dtype=bool), links), shape=(nodes.size, nodes.size))
    return connected_components(joins, directed=False)[1]


def _least(values: la.Vector, fans: Indices, owned: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each corner's least value over its whole fan, which may pass through the cells of several ranks."""
    comm = values.index_map.comm
    values.array[: owned.size] = owned
    while True:
        values.scatter_forward()
        least = np.full(len(fans), np.inf)
        np.minimum.at(least, fans, values.array)
        if not comm.allreduce(int((least[fans[: owned.size]] < values.array[: owned.size]).any())):
            return values.array.copy()
        values.array[:] = least[fans]

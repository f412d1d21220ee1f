"""Normal directions at the nodes of a Lagrange space."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from problems.flow.balance import outflow_weights
from problems.flow.boundaries import Facets, anywhere
from problems.toolkit.case.context import Context
from problems.toolkit.fem.facets import cells_and_sides, side_nodes, sum_at_nodes

type Array = NDArray[np.float64]

CORNER = np.radians(40.0)
"""Facets whose normals differ by more than this meet in a corner. The others approximate a smooth wall."""


@dataclass(frozen=True)
class NodalNormals:
    """The ``nodes`` on some facets, ghosts included, and the projector onto the normals at each.

    A projector has rank 1 on a smooth wall, and more in a corner. ``outward`` is the mean unit normal.
    ``curved`` is the same on every rank.
    """

    nodes: NDArray[np.intp]
    projectors: Array
    outward: Array
    curved: bool


def nodal_normals(V: fem.FunctionSpace, facets: Facets, context: Context) -> NodalNormals:
    """The normals of ``facets`` at the nodes of a vector Lagrange space. Collective.

    Constraining the normal of each flat facet would lock the flow along a curved wall. A smooth node gets
    a single normal instead: the one that lets no mass through (Engelman, Sani and Gresho 1982).
    """
    mesh, dim = V.mesh, V.dofmap.bs
    if not anywhere(mesh, np.ones(facets.size, bool)):
        return NodalNormals(np.empty(0, np.intp), np.empty((0, dim, dim)), np.empty((0, dim)), False)
    facet_dofs, normals, angles = _facet_normals(V, facets)
    outer = angles[..., None, None] * normals[..., :, None] * normals[..., None, :]
    spread = sum_at_nodes(V, facet_dofs, outer.reshape(*angles.shape, dim * dim))
    nodes = np.flatnonzero(spread.any(axis=1))
    sizes, axes = np.linalg.eigh(spread[nodes].reshape(-1, dim, dim))
    sizes /= sizes[:, -1:]
    normal = sizes > np.tan(CORNER / 2) ** 2
    curved = anywhere(mesh, ~normal & (sizes > 1e-12))

    if curved:
        weights = outflow_weights(V, facets, context)[nodes]
        lengths = np.linalg.norm(weights, axis=1)
        usable = (normal.sum(axis=1) == 1) & (abs(np.sum(weights * axes[..., -1], axis=1)) > 0.9 * lengths)
        if dim == 3 and V.ufl_element().degree == 2:  # these vertex functions have no integral
            usable &= sum_at_nodes(V, facet_dofs[:, :3], np.ones((len(angles), 3, 1)))[nodes, 0] == 0
        axes[usable, :, -1] = weights[usable] / lengths[usable, None]
    outward = sum_at_nodes(V, facet_dofs, angles[..., None] * normals)[nodes]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True).clip(min=1e-12)
    return NodalNormals(nodes, np.einsum("nik,nk,njk->nij", axes, normal, axes), outward, curved)


def _facet_normals(V: fem.FunctionSpace, facets: Facets) -> tuple[NDArray[np.int32], Array, Array]:
    """For each owned facet and each of its nodes: the node, the unit normal, and the facet's angle there."""
    mesh, dim = V.mesh, V.dofmap.bs
    cells, sides = cells_and_sides(mesh, facets)
    closures = side_nodes(V)[sides]
    coordinates = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :dim]
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    slopes = geometry.tabulate(1, V.element.interpolation_points)[1:, ..., 0].transpose(1, 2, 0)
    jacobians = np.einsum("fgi,fngj->fnij", coordinates, slopes[closures])
    reference = basix.cell.facet_outward_normals(mesh.basix_cell())[sides]
    normals = np.einsum("fnji,fj->fni", np.linalg.inv(jacobians), reference)
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)

    angles = np.ones(closures.shape)
    if dim == 3:
        corners = np.take_along_axis(coordinates, closures[:, :3, None], axis=1)
        a, b = (np.roll(corners, shift, axis=1) - corners for shift in (1, -1))
        angles[:, :3] = np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * b, axis=-1))
    return V.dofmap.list[cells[:, None], closures], normals, angles

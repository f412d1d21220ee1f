"""Boundaries from sets of nodes, which is how structural meshers often mark them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices, Members, ranges
from meshes.preparation.elements import Notes, Tag
from meshes.preparation.incidence import Incidence

_FLAT = np.cos(np.radians(35))


def boundaries_of(
    sets: Sequence[tuple[Tag, Indices]], taken: Sequence[Tag], incidence: Incidence, notes: Notes
) -> list[Members]:
    """The exterior facets whose vertices all lie in a set, for each set of vertices on the outside.

    A set that has the number or the name of one of the groups ``taken`` is taken to repeat it.
    """
    slots = np.flatnonzero(incidence.twin < 0)
    facets, vertices = incidence.facets[slots], np.unique(incidence.cells)
    spanned = {}
    for (number, name), nodes in sets:
        nodes = np.intersect1d(nodes, vertices)
        repeats = any(number == other or (name and name == label) for other, label in taken)
        inside = np.isin(facets, nodes).all(axis=1)
        if inside.any() and not repeats and len(nodes) < len(vertices) and np.isin(nodes, facets).all():
            spanned[number, name] = inside
    if not spanned:
        return []

    corner, other, flat = _neighbours(incidence.points, facets)

    def at_corners(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.bincount(corner[flags], minlength=facets.size).reshape(facets.shape) > 0

    groups = []
    for tag, inside in spanned.items():
        # The nodes of the walls also span the corners of the inlet, and all of one that is a cell wide. Such
        # facets have every vertex on a sharp edge, and fill only part of their face or have a smaller set.
        on_edges = at_corners(inside[other] & ~flat).all(axis=1)
        in_part = at_corners(~inside[other] & flat).any(axis=1)
        smaller = np.any([own for own in spanned.values() if own.sum() < inside.sum()], axis=0)
        groups.append(Members(*tag, slots[inside & ~(on_edges & (in_part | smaller))]))
    groups = [group for group in groups if len(group.indices)]
    notes.info(f"These boundaries come from sets of nodes: {', '.join(group.label for group in groups)}.")
    return groups


def _neighbours(points: NDArray[np.float64], facets: Indices) -> tuple[Indices, Indices, NDArray[np.bool_]]:
    """Pairs of a facet's corner, as an index into ``facets.flat``, and a facet at the same vertex.

    The third array tells whether the two facets lie about in one plane.
    """
    order = np.argsort(facets, axis=None)
    counts = np.bincount(facets.ravel())
    corner = np.repeat(np.arange(facets.size), counts[facets.ravel()])
    other = (
        order[ranges((np.cumsum(counts) - counts)[facets.ravel()], counts[facets.ravel()])] // facets.shape[1]
    )
    sides = points[facets[:, 1:]] - points[facets[:, :1]]
    # In the plane, a facet's direction serves as well as its normal.
    normals = sides[:, 0] if facets.shape[1] == 2 else np.cross(sides[:, 0], sides[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return corner, other, abs((normals[corner // facets.shape[1]] * normals[other]).sum(axis=1)) > _FLAT

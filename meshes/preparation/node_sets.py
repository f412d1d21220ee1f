"""Boundaries from sets of nodes, which is how structural meshers often mark them."""

from collections.abc import Sequence

import numpy as np

from meshes.arrays import Indices, Members
from meshes.preparation.elements import Notes, Tag
from meshes.preparation.incidence import Incidence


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
    groups = []
    for tag, inside in spanned.items():
        # The rim of the walls spans the corner facets of an inlet too. Those belong to the smaller set.
        on_rim = np.isin(facets, facets[~inside]).all(axis=1)
        smaller = [
            other for other in spanned.values() if other.sum() < inside.sum() and (other & ~inside).any()
        ]
        groups.append(Members(*tag, slots[inside & ~(on_rim & np.any(smaller, axis=0))]))
    if groups:
        notes.info(f"These boundaries come from sets of nodes: {', '.join(group.label for group in groups)}.")
    return groups

"""Parts of a mesh that touch without sharing nodes, or that do not touch at all."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.preparation.elements import ENTITIES, Notes
from meshes.preparation.incidence import centre_of, sides_of_cells
from meshes.preparation.search import locate, towards_boxes
from ranks.exchange import Route

_GAP = 1e-3
"""Facets closer than this fraction of a cell's height count as touching."""


@dataclass(frozen=True, kw_only=True)
class Patch:
    """A rank's straight ``cells``, which should lie close together, and their ``numbers`` in the whole mesh.

    ``exterior`` has the slots on the boundary, ``pieces`` each cell's piece, and ``regions`` each region's
    label and cells.
    """

    comm: MPI.Intracomm
    points: NDArray[np.float64]
    cells: Indices
    numbers: Indices
    exterior: Indices
    pieces: Indices
    regions: Sequence[tuple[str, NDArray[np.integer]]]


def check_contacts(patch: Patch, pieces: int, notes: Notes) -> None:
    """Just outside an exterior facet there must be no cell. Collective."""
    dim = patch.points.shape[1]
    if contact := _first_contact(patch):
        gravity, regions, place = contact
        if gravity:
            one, other = (patch.regions[i][0] for i in regions)
            subject = (
                f"Two parts of the region '{one}'" if one == other else f"The regions '{one}' and '{other}'"
            )
            raise MeshError(
                f"{subject} touch or overlap at {place} but share no nodes there, so they are not connected. "
                f"Join them in gmsh with BooleanFragments{{ {ENTITIES[dim]}{{:}}; Delete; }}{{ }} before "
                "defining the groups."
            )
        notes.warn(
            f"The mesh has a slit at {place}: cells touch there but share no nodes, so it acts as a wall. "
            "If none is meant, join the shapes with gmsh's BooleanFragments."
        )
    if pieces > 1:
        notes.warn(
            f"The mesh is in {pieces} separate pieces, and nothing passes between them. "
            "If they should be joined, close the gaps and apply gmsh's BooleanFragments."
        )


def _first_contact(patch: Patch) -> tuple[int, list[int], str] | None:
    """Its gravity, its two regions and its place. It is 2 between regions, 1 between pieces, and else 0."""
    comm, corners = patch.comm, patch.cells.shape[1]
    region = np.zeros(len(patch.cells), dtype=int)
    for i, (_, members) in reversed(list(enumerate(patch.regions))):
        region[members] = i
    cells, sides = np.divmod(patch.exterior, corners)
    facets = sides_of_cells(patch.cells[cells])[np.arange(len(cells)) * corners + sides]
    middles = patch.points[facets].mean(axis=1)
    outside = middles + _GAP * (middles - patch.points[patch.cells[cells, sides]])
    traits = np.column_stack([patch.numbers[cells] * corners + sides, region[cells], patch.pieces[cells]])

    rows, ranks = towards_boxes(comm, outside, patch.points)
    outside, middles, traits = Route(comm, ranks).send(outside[rows], middles[rows], traits[rows])
    hits, others = locate(patch.points, patch.cells, outside)
    slots, regions, pieces = traits[hits].T
    gravity = np.where(regions != region[others], 2, pieces != patch.pieces[others])
    own = [
        (
            (-gravity[i], patch.numbers[others[i]], slots[i]),
            (int(gravity[i]), sorted([regions[i], region[others[i]]]), centre_of(middles[hits[[i]]])),
        )
        for i in np.lexsort((slots, patch.numbers[others], -gravity))[:1]
    ]
    first = comm.allreduce(own, op=lambda a, b: sorted(a + b)[:1])
    return first[0][1] if first else None

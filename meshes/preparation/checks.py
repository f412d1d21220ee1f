"""Faults of a mesh that would give a wrong answer without an error."""

import itertools

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices, MeshArrays
from meshes.errors import MeshError
from meshes.preparation.elements import ENTITIES, Notes
from meshes.preparation.incidence import Incidence
from meshes.preparation.simplices import EDGES
from meshes.preparation.tidy import bulges, curved

_DEGENERATE = 1e-12
_FEW_CELLS = 8
_POOR = 1e-5
_GAP = 1e-3
"""Facets closer than this fraction of a cell's height count as touching."""


def check(arrays: MeshArrays, incidence: Incidence, notes: Notes) -> None:
    """Refuse flat, folded and overlapping cells, and parts that touch without sharing nodes."""
    if arrays.pieces == len(arrays.cells) > _FEW_CELLS:
        raise MeshError(
            "No two of its cells share a facet, as in a result whose fields jump between cells. "
            "Give the mesh that the result was computed on."
        )
    _check_shapes(incidence, notes)
    _check_folds(incidence)
    if arrays.order == 2:
        _check_curved(arrays, incidence)
    _check_contacts(arrays, incidence, notes)
    if arrays.pieces > 1:
        notes.warn(
            f"The mesh is in {arrays.pieces} separate pieces, and nothing passes between them. "
            "If they should be joined, close the gaps and apply gmsh's BooleanFragments."
        )


def _check_shapes(incidence: Incidence, notes: Notes) -> None:
    worst = incidence.qualities.argmin()
    quality, place = incidence.qualities[worst], incidence.place(incidence.cells[worst])
    if quality < _DEGENERATE:
        raise MeshError(
            f"The cell at {place} has no {'area' if incidence.dim == 2 else 'volume'} "
            f"({(incidence.qualities < _DEGENERATE).sum():,} such in all). "
            "Repair the geometry there and mesh again."
        )
    if quality < _POOR:
        notes.warn(
            f"The cell at {place} is nearly flat (quality {quality:.1e}); solvers may converge slowly."
        )


def _check_folds(incidence: Incidence) -> None:
    """The two cells of a facet must lie on opposite sides of it."""
    facets, dim = incidence.facets, incidence.dim
    side = ((incidence.signed_volumes > 0)[:, None] ^ (np.arange(dim + 1) % 2 == 1)).ravel()
    for a, b in itertools.combinations(range(dim), 2):
        side ^= facets[:, a] > facets[:, b]
    if (folded := (incidence.twin >= 0) & (side == side[incidence.twin])).any():
        raise MeshError(
            f"Cells overlap at {incidence.place(facets[folded.argmax()])}. If one shape lies on another, "
            "cut them apart with gmsh's BooleanFragments; otherwise repair the geometry there."
        )


def _check_curved(arrays: MeshArrays, incidence: Incidence) -> None:
    """The Jacobian must keep its sign at every node."""
    dim = arrays.dim
    chosen = np.flatnonzero(curved(arrays.points, arrays.cells))
    cells = arrays.cells[chosen]
    a, b = EDGES[dim].T
    gradients = np.vstack([-np.ones(dim), np.eye(dim)])
    vertices = np.eye(dim + 1)
    straight = np.einsum("cvi,vj->cij", arrays.points[cells[:, : dim + 1]], gradients)
    offsets = bulges(arrays.points, cells)
    for weights in (*vertices, *(vertices[a] + vertices[b]) / 2):
        slopes = 4 * (weights[a, None] * gradients[b] + weights[b, None] * gradients[a])
        determinants = np.linalg.det(straight + np.einsum("cei,ej->cij", offsets, slopes))
        if (inverted := determinants / incidence.signed_volumes[chosen] < -1e-8).any():
            raise MeshError(
                f"The curved cell at {incidence.place(cells[inverted.argmax()])} is turned inside out. "
                "Use smaller cells there, or set Mesh.HighOrderOptimize = 2."
            )


def _check_contacts(arrays: MeshArrays, incidence: Incidence, notes: Notes) -> None:
    """Just outside an exterior facet there must be no cell."""
    corners = incidence.dim + 1
    slots = np.flatnonzero(incidence.twin < 0)
    middles = incidence.points[incidence.facets[slots]].mean(axis=1)
    outside = middles + _GAP * (middles - incidence.points[incidence.cells.ravel()[slots]])
    hits, others = _locate(incidence, outside)
    if not len(hits):
        return
    slots = slots[hits]
    cells = slots // corners
    membership = np.zeros(len(arrays.cells), dtype=int)
    for i, region in reversed(list(enumerate(arrays.regions))):
        membership[region.indices] = i
    apart = membership[cells] != membership[others]
    if not apart.any():
        apart = incidence.pieces[cells] != incidence.pieces[others]
    first = apart.argmax()
    place = incidence.place(incidence.facets[slots[first]])
    if not apart.any():
        notes.warn(
            f"The mesh has a slit at {place}: cells touch there but share no nodes, so it acts as a wall. "
            "If none is meant, join the shapes with gmsh's BooleanFragments."
        )
        return
    one, other = (arrays.regions[i].label for i in sorted(membership[[cells[first], others[first]]]))
    subject = f"Two parts of the region '{one}'" if one == other else f"The regions '{one}' and '{other}'"
    kind = ENTITIES[incidence.dim]
    raise MeshError(
        f"{subject} touch or overlap at {place} but share no nodes there, so they are not connected. "
        f"Join them in gmsh with BooleanFragments{{ {kind}{{:}}; Delete; }}{{ }} before defining the groups."
    )


def _locate(incidence: Incidence, points: NDArray[np.float64]) -> tuple[Indices, Indices]:
    """Every pair of a point and a cell that holds it."""
    from scipy.spatial import KDTree  # Slow to import, and of no use to the built-in geometries.

    tree = KDTree(points)
    found = []
    for start in range(0, len(incidence.cells), 50_000):
        x = incidence.points[incidence.cells[start : start + 50_000]]
        centres = x.mean(axis=1)
        radii = np.linalg.norm(x - centres[:, None], axis=2).max(axis=1)
        counts = tree.query_ball_point(centres, radii, return_length=True)
        chosen = np.flatnonzero(counts)
        x, near = x[chosen], tree.query_ball_point(centres[chosen], radii[chosen], return_sorted=False)
        cells = np.repeat(np.arange(len(chosen)), counts[chosen])
        hits = np.fromiter(itertools.chain.from_iterable(near), dtype=np.int64, count=len(cells))
        inverses = np.linalg.inv(x[:, 1:] - x[:, :1])
        weights = np.einsum("pi,pij->pj", points[hits] - x[cells, 0], inverses[cells])
        inside = (weights > -1e-9).all(axis=1) & (weights.sum(axis=1) < 1 + 1e-9)
        found.append((hits[inside], start + chosen[cells[inside]]))
    hits, cells = (np.concatenate(part) for part in zip(*found, strict=True))
    return hits, cells

"""Faults of a mesh that would give a wrong answer without an error."""

import itertools

import numpy as np

from meshes.arrays import MeshArrays
from meshes.collective import shared_errors
from meshes.errors import MeshError
from meshes.preparation.contacts import Patch, check_contacts
from meshes.preparation.elements import Notes
from meshes.preparation.incidence import Incidence
from meshes.preparation.simplices import EDGES
from meshes.preparation.tidy import bulges, curved
from ranks.slices import anywhere

_DEGENERATE = 1e-12
_FEW_CELLS = 8
_POOR = 1e-5


def check(arrays: MeshArrays, incidence: Incidence, notes: Notes) -> None:
    """Refuse flat, folded and overlapping cells, and parts that touch without sharing nodes. On one rank."""
    check_cells(incidence, notes)
    patch = Patch(
        comm=incidence.comm,
        points=incidence.points,
        cells=incidence.cells,
        numbers=np.arange(len(incidence.cells)),
        exterior=np.flatnonzero(incidence.twin < 0),
        pieces=incidence.pieces,
        regions=[(region.label, region.indices) for region in arrays.regions],
    )
    check_contacts(patch, arrays.pieces, notes)


def check_cells(incidence: Incidence, notes: Notes) -> None:
    """The part of ``check`` that looks no further than a cell's neighbours. Collective."""
    corners = incidence.dim + 1
    if incidence.slots.total > _FEW_CELLS * corners and not anywhere(incidence.comm, incidence.twin >= 0):
        raise MeshError(
            "No two of its cells share a facet, as in a result whose fields jump between cells. "
            "Give the mesh that the result was computed on."
        )
    _check_shapes(incidence, notes)
    _check_folds(incidence)
    if incidence.nodes.shape[1] > corners:
        _check_curved(incidence)


def _check_shapes(incidence: Incidence, notes: Notes) -> None:
    comm, qualities = incidence.comm, incidence.qualities
    own = (np.inf, comm.rank, "")
    if len(qualities):
        own = (qualities.min(), comm.rank, incidence.place(incidence.cells[qualities.argmin()]))
    quality, _, place = comm.allreduce(own, op=min)
    if quality < _DEGENERATE:
        raise MeshError(
            f"The cell at {place} has no {'area' if incidence.dim == 2 else 'volume'} "
            f"({comm.allreduce((qualities < _DEGENERATE).sum()):,} such in all). "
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
    folded = (incidence.twin >= 0) & (side == incidence.across(side))
    with shared_errors(incidence.comm):
        if folded.any():
            raise MeshError(
                f"Cells overlap at {incidence.place(facets[folded.argmax()])}. If one shape lies on another, "
                "cut them apart with gmsh's BooleanFragments; otherwise repair the geometry there."
            )


def _check_curved(incidence: Incidence) -> None:
    """The Jacobian must keep its sign at every node."""
    dim, points = incidence.dim, incidence.points
    chosen = np.flatnonzero(curved(points, incidence.nodes, incidence.comm))
    cells = incidence.nodes[chosen]
    a, b = EDGES[dim].T
    gradients = np.vstack([-np.ones(dim), np.eye(dim)])
    vertices = np.eye(dim + 1)
    straight = np.einsum("cvi,vj->cij", points[cells[:, : dim + 1]], gradients)
    offsets = bulges(points, cells)
    for weights in (*vertices, *(vertices[a] + vertices[b]) / 2):
        slopes = 4 * (weights[a, None] * gradients[b] + weights[b, None] * gradients[a])
        determinants = np.linalg.det(straight + np.einsum("cei,ej->cij", offsets, slopes))
        inverted = determinants / incidence.signed_volumes[chosen] < -1e-8
        with shared_errors(incidence.comm):
            if inverted.any():
                raise MeshError(
                    f"The curved cell at {incidence.place(cells[inverted.argmax()])} is turned inside out. "
                    "Use smaller cells there, or set Mesh.HighOrderOptimize = 2."
                )

"""How a simplex is divided once some of its edges are halved.

A triangle with three halved edges gives four similar ones. With two, the quadrilateral that is left is cut
from the middle of the edge that comes first. A tetrahedron divides its faces by that rule, so neighbours
agree. It loses each corner whose three edges are halved, and the rest is the cone from one of its nodes.

Nodes are numbered as in a second-order cell: the vertices, then the middle of each edge.
"""

from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from meshes.adaptation.quadratic import Array, determinants, gradients, spans
from meshes.arrays import Indices
from meshes.preparation.simplices import EDGES, with_edge_nodes

type Simplex = tuple[int, ...]

FACE_EDGES = {2: np.array([(0, 1, 2)]), 3: np.array([(0, 1, 2), (0, 3, 4), (1, 3, 5), (2, 4, 5)])}
"""The three edges of each triangle of a cell."""

_ENDS = {dim: [frozenset(ends) for ends in edges.tolist()] for dim, edges in EDGES.items()}
_SUPPORTS = [frozenset([vertex]) for vertex in range(4)] + _ENDS[3]


def divide(turns: Indices, x: Array) -> tuple[Indices, Indices]:
    """The parent of each child, and its nodes there.

    ``turns[c, e]`` is -1 for an edge that stays, and otherwise its place in an order that all cells share.
    ``x[c]`` has the cell's nodes.
    """
    dim, halved = x.shape[2], turns >= 0
    a, b, c = np.moveaxis(turns[:, FACE_EDGES[dim]], 2, 0)
    two = (a >= 0).astype(int) + (b >= 0) + (c >= 0) == 2
    swapped = two & (np.where(a >= 0, a, b) > np.where(c >= 0, c, b))
    bits = np.hstack([halved, swapped])
    codes, kinds = np.unique(bits @ 2 ** np.arange(bits.shape[1]), return_inverse=True)
    tables = np.array([_choices(dim, code) for code in codes.tolist()])
    choice = 0 if dim == 2 else _apexes(np.array([*map(_stiffnesses, codes.tolist())])[kinds], turns, x)
    children = tables[kinds, choice]
    parents, slots = np.nonzero(children[:, :, 0] >= 0)
    return parents, children[parents, slots].astype(np.int64)


def _apexes(stiffnesses: Array, turns: Indices, x: Array) -> Indices:
    """Those that give the Laplacian the least trace.

    The shortest inner edge would do for round cells, but cuts slivers from flat ones.
    """
    normals = np.cross(x[:, [2, 3, 1]] - x[:, :1], x[:, [3, 1, 2]] - x[:, :1])
    traces = np.einsum("caij,cij->ca", stiffnesses, normals @ normals.swapaxes(1, 2))
    traces = np.where(traces > 0, traces, np.inf)
    # Rounding must not break a tie: the order of the edges does.
    best = traces <= (1 + 1e-7) * traces.min(axis=1, keepdims=True)
    return np.where(best, np.hstack([np.full((len(x), 4), -1), turns]), np.inf).argmin(axis=1)


@cache
def _stiffnesses(code: int) -> Array:
    """For each apex, the integral of grad f grad f^T on the reference cell, summed over the hats f."""
    table, sums = _choices(3, code), np.zeros((10, 3, 3))
    apexes, slots = np.nonzero(table[:, :, 0] >= 0)
    x = with_edge_nodes(np.eye(4))[table[apexes, slots], 1:]
    slopes = gradients(x)
    np.add.at(sums, apexes, abs(determinants(spans(x)))[:, None, None] * slopes.swapaxes(1, 2) @ slopes)
    return sums


@cache
def _choices(dim: int, code: int) -> NDArray[np.int8]:
    """The children for each apex, padded with -1. An apex that cannot serve has none."""
    faces = [
        _triangles(dim, [e for e in edges if code >> e & 1], edges, bool(code >> len(_ENDS[dim]) + i & 1))
        for i, edges in enumerate(FACE_EDGES[dim].tolist())
    ]
    table = np.full((1 if dim == 2 else 10, 2**dim, dim + 1), -1, dtype=np.int8)
    for apex, children in ({0: faces[0]} if dim == 2 else _cones(faces, code)).items():
        table[apex, : len(children)] = children
    return table


def _triangles(dim: int, halved: list[int], edges: list[int], swapped: bool) -> list[Simplex]:
    """The parts of the triangle that has these edges."""
    ends = _ENDS[dim]
    parts = [ends[edges[0]] | ends[edges[1]]]
    if len(halved) == 3:
        corners = [(*ends[e] & ends[f], dim + 1 + e, dim + 1 + f) for e, f in combinations(edges, 2)]
        return [*corners, tuple(dim + 1 + e for e in edges)]
    for e in reversed(halved) if swapped else halved:
        whole = [part for part in parts if not ends[e] <= part]
        parts = whole + [p - {end} | {dim + 1 + e} for p in parts if ends[e] <= p for end in ends[e]]
    return [tuple(part) for part in parts]


def _cones(faces: list[list[Simplex]], code: int) -> dict[int, list[Simplex]]:
    """The children of a tetrahedron whose faces have these parts, for each node that can be the apex."""
    around = {v: tuple(4 + e for e, ends in enumerate(_ENDS[3]) if v in ends) for v in range(4)}
    cut = {v: nodes for v, nodes in around.items() if all(code >> node - 4 & 1 for node in nodes)}
    faces = [[part for part in face if cut.keys().isdisjoint(part)] for face in faces]
    skin = [part for face in faces for part in face] + list(cut.values())
    corners = [(v, *nodes) for v, nodes in cut.items()]
    return {
        apex: corners + [(apex, *part) for part in skin if apex not in part]
        for apex in set().union(*skin)
        # On the faces that the apex lies in, any part without it would give a flat cell.
        if all(apex in part for i, face in enumerate(faces) if i not in _SUPPORTS[apex] for part in face)
    }

"""Which cells share which facets, and how large they are, for a mesh held as arrays."""

import math
from functools import cached_property, reduce
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices, sorted_unique
from meshes.errors import MeshError
from meshes.preparation.simplices import EDGES
from ranks.exchange import Route
from ranks.slices import Slices, anywhere

_CROWDED = -2


class Incidence:
    """The straight-sided cells of a mesh. Slot ``cell * (dim + 1) + i`` is the facet opposite vertex i.

    ``twin`` gives the slot on the other side of each slot, or -1 on the boundary.

    Collective. Several ranks each give a share as in ``MeshArrays``. ``points`` then has those that the
    rank's cells use, ``nodes`` refers to them, and ``twin`` counts the ``slots`` of all ranks.
    """

    def __init__(
        self, points: NDArray[np.float64], cells: Indices, comm: MPI.Intracomm = MPI.COMM_SELF
    ) -> None:
        self.comm, self.dim = comm, points.shape[1]
        self._numbering, self._given = Slices(comm, len(points)), cells[:, : self.dim + 1]
        self.points, self.nodes = with_own_points(self._numbering, points, cells)
        self.cells = self.nodes[:, : self.dim + 1]
        self.facets = sides_of_cells(self.cells)
        self.slots = Slices(comm, len(self.facets))
        self.twin = self._twins()

    def _twins(self) -> Indices:
        if self.comm.size == 1:
            twin = _pairs(self.facets)
        else:
            facets = sides_of_cells(self._given)
            route = Route(self.comm, self._numbering.balanced(reduce(np.minimum, facets.T)))
            facets, slots = route.send(facets, self.slots.start + np.arange(len(facets)))
            twin = _pairs(facets)
            twin = route.reply(np.where(twin < 0, twin, slots[twin]))
        if anywhere(self.comm, crowded := twin == _CROWDED):
            given = np.sort(sides_of_cells(self._given)[crowded], axis=1).tolist()
            own = sorted(zip(given, np.flatnonzero(crowded), strict=True))[:1]
            place = min(self.comm.allreduce([(key, self.place(self.facets[slot])) for key, slot in own]))[1]
            raise MeshError(
                f"Three or more cells share the facet at {place}, "
                "so cells overlap. Cut overlapping shapes apart with gmsh's BooleanFragments."
            )
        return twin

    def find(self, facets: Indices) -> Indices:
        """``find_sides`` among these cells. Collective."""
        return find_sides(self._numbering, self._given, facets)

    def across(self, values: NDArray[Any]) -> NDArray[Any]:
        """From a value for each slot, that of its twin, or its own on the boundary. Collective."""
        own = self.slots.start + np.arange(self.slots.size)
        return self.slots.fetch(values, np.where(self.twin < 0, own, self.twin))

    @cached_property
    def signed_volumes(self) -> NDArray[np.float64]:
        x = self.points[self.cells]
        return np.linalg.det(x[:, 1:] - x[:, :1]) / math.factorial(self.dim)

    @cached_property
    def edge_lengths(self) -> NDArray[np.float64]:
        """One row for each cell."""
        x, cells = self.points, self.cells
        return np.column_stack(
            [np.linalg.norm(x[cells[:, a]] - x[cells[:, b]], axis=1) for a, b in EDGES[self.dim]]
        )

    @cached_property
    def qualities(self) -> NDArray[np.float64]:
        """Each cell's volume over that of the regular simplex with the same root-mean-square edge."""
        regular = math.sqrt((self.dim + 1) / 2**self.dim) / math.factorial(self.dim)
        reference = regular * (self.edge_lengths**2).mean(axis=1) ** (self.dim / 2)
        return abs(self.signed_volumes) / np.maximum(reference, np.finfo(float).tiny)

    @cached_property
    def pieces(self) -> Indices:
        """For each cell, the lowest-numbered cell that can be reached from it through facets. On one rank."""
        slots = np.flatnonzero(self.twin > np.arange(len(self.twin)))
        a, b = slots // (self.dim + 1), self.twin[slots] // (self.dim + 1)
        root = np.arange(len(self.cells))
        while (apart := root[a] != root[b]).any():
            a, b = root[a[apart]], root[b[apart]]
            np.minimum.at(root, np.maximum(a, b), np.minimum(a, b))
            while (root[root] != root).any():
                root = root[root]
        return root

    def areas(self, slots: Indices) -> NDArray[np.float64]:
        x = self.points[self.facets[slots]]
        sides = x[:, 1:] - x[:, :1]
        return np.linalg.norm(
            sides[:, 0] if self.dim == 2 else np.cross(sides[:, 0], sides[:, 1]) / 2, axis=1
        )

    def place(self, nodes: Indices) -> str:
        """The centre of some nodes, for a message."""
        return centre_of(self.points[nodes])


def centre_of(points: NDArray[np.float64]) -> str:
    """For a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in points.mean(axis=0)) + ")"


def sides_of_cells(cells: Indices) -> Indices:
    """The vertices of each slot."""
    corners = cells.shape[1]
    return cells[:, [[j for j in range(corners) if j != i] for i in range(corners)]].reshape(-1, corners - 1)


def with_own_points(
    numbering: Slices, points: NDArray[np.float64], cells: Indices
) -> tuple[NDArray[np.float64], Indices]:
    """A rank's cells as a mesh of their own, whose points keep their order. Collective."""
    if numbering.comm.size == 1:
        return points, cells
    used, places = np.unique(cells, return_inverse=True)
    return numbering.fetch(points, used), places.reshape(cells.shape)


def find_sides(numbering: Slices, cells: Indices, facets: Indices) -> Indices:
    """For each facet given by its vertices, the last of all ranks' slots that is it, or -1. Collective."""
    comm, first = numbering.comm, Slices(numbering.comm, cells.size).start
    used = np.zeros(numbering.size, dtype=bool)
    used[numbering.send(sorted_unique(facets[facets >= 0]))[0]] = True
    used = numbering.fetch(used, cells)
    near = np.flatnonzero(used.sum(axis=1) >= facets.shape[1])
    chosen = sides_of_cells(used[near]).all(axis=1)
    sides = sides_of_cells(cells[near])[chosen]
    slots = first + (near[:, None] * cells.shape[1] + np.arange(cells.shape[1])).ravel()[chosen]

    # The facets that are sought have no slot, and meet those that have on one rank.
    both = np.concatenate([sides, facets])
    route = Route(comm, both.min(axis=1) % comm.size)
    both, slots = route.send(both, np.r_[slots, np.full(len(facets), -1)])
    _, ids = np.unique(set_keys(both + 1), return_inverse=True)
    last = np.full(len(ids), -1)
    np.maximum.at(last, ids, slots)
    return route.reply(last[ids])[len(sides) :]


def _pairs(facets: Indices) -> Indices:
    """For each facet the other row that has it, -1 if there is none, and ``_CROWDED`` if there are more."""
    keys = set_keys(facets)
    order = np.argsort(keys)
    same = np.diff(keys[order]) == 0
    twin = np.full(len(keys), -1)
    twin[order[:-1][same]] = order[1:][same]
    twin[order[1:][same]] = order[:-1][same]
    twin[order[:-2][same[1:] & same[:-1]]] = _CROWDED
    return twin


def set_keys(rows: Indices) -> Indices:
    """An integer for each row; two rows get the same one if they hold the same numbers in any order."""
    rows = np.sort(rows, axis=1)
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0]
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys

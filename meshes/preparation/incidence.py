"""Which cells share which facets, and how large they are, for a whole mesh held as arrays."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.preparation.simplices import EDGES


class Incidence:
    """The straight-sided cells of a mesh. Slot ``cell * (dim + 1) + i`` is the facet opposite vertex i.

    ``twin`` gives the slot on the other side of each slot, or -1 on the boundary.
    """

    def __init__(self, points: NDArray[np.float64], cells: Indices) -> None:
        self.points = points
        self.dim = dim = points.shape[1]
        self.cells = cells[:, : dim + 1]
        opposite = [[j for j in range(dim + 1) if j != i] for i in range(dim + 1)]
        self.facets: Indices = self.cells[:, opposite].reshape(-1, dim)
        keys = set_keys(self.facets)
        order = np.argsort(keys)
        same = np.diff(keys[order]) == 0
        if (crowded := same[1:] & same[:-1]).any():
            raise MeshError(
                f"Three or more cells share the facet at {self.place(self.facets[order[crowded.argmax()]])}, "
                "so cells overlap. Cut overlapping shapes apart with gmsh's BooleanFragments."
            )
        self.twin: Indices = np.full(len(keys), -1)
        self.twin[order[:-1][same]] = order[1:][same]
        self.twin[order[1:][same]] = order[:-1][same]

    def find(self, facets: Indices) -> Indices:
        """A slot for each facet given by its vertices, or -1 if no cell has it."""
        used = np.zeros(len(self.points), dtype=bool)
        used[facets[facets >= 0]] = True
        candidates = np.flatnonzero(used[self.facets].all(axis=1))
        _, ids = np.unique(
            set_keys(np.concatenate([self.facets[candidates], facets]) + 1), return_inverse=True
        )
        slots = np.full(len(ids), -1)
        slots[ids[: len(candidates)]] = candidates
        return slots[ids[len(candidates) :]]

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
        """For each cell, the lowest-numbered cell that can be reached from it through facets."""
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
        return "(" + ", ".join(f"{x:.6g}" for x in self.points[nodes].mean(axis=0)) + ")"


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

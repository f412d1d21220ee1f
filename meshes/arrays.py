"""A simplex mesh as plain arrays, before it is distributed."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

type Indices = NDArray[np.int64]

WHOLE_MESH = "domain"
"""The name of the one region of a mesh that has no groups of cells."""


@dataclass(frozen=True, eq=False)
class Members:
    """A group's cells, or its facets as ``cell * (dim + 1) + i`` for the facet opposite vertex i."""

    number: int
    name: str | None
    indices: Indices

    @property
    def label(self) -> str:
        """The name, or the number of an unnamed group."""
        return self.name or str(self.number)


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """One rank's share of a mesh. Every rank lists every group.

    ``cells`` has its nodes in Basix's order, and refers to the rows of all ranks' ``points`` laid end to end.
    ``interior`` and ``pieces`` are as in ``Domain``.
    """

    points: NDArray[np.float64]
    cells: Indices
    regions: tuple[Members, ...]
    boundaries: tuple[Members, ...]
    interior: tuple[Members, ...] = ()
    pieces: int = 1

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def order(self) -> int:
        return 1 if self.cells.shape[1] == self.dim + 1 else 2

    def digest(self) -> str:
        """A short text that changes with any point, cell or group."""
        groups = self.regions + self.boundaries + self.interior
        digest = hashlib.sha256(self.outline(self.lengths()).encode())
        for array in (self.points, self.cells, *(group.indices for group in groups)):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]

    def lengths(self) -> list[int]:
        """Those of the points, the cells and each group."""
        groups = self.regions + self.boundaries + self.interior
        return [len(self.points), len(self.cells), *(len(group.indices) for group in groups)]

    def outline(self, lengths: Iterable[int]) -> str:
        """The shapes and the groups, for a mesh like this one with these ``lengths``."""
        rest, kinds = iter(lengths), (self.regions, self.boundaries, self.interior)
        shapes = [(next(rest), array.shape[1]) for array in (self.points, self.cells)]
        return repr((*shapes, [[(g.number, g.name, next(rest)) for g in groups] for groups in kinds]))

    def emptied(self) -> Self:
        """The share of a rank that holds nothing."""

        def empty(groups: tuple[Members, ...]) -> tuple[Members, ...]:
            return tuple(replace(group, indices=group.indices[:0].copy()) for group in groups)

        return replace(
            self,
            points=self.points[:0].copy(),
            cells=self.cells[:0].copy(),
            regions=empty(self.regions),
            boundaries=empty(self.boundaries),
            interior=empty(self.interior),
        )


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The ranges ``start, ..., start + count - 1`` laid end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def rows_of(wanted: Indices, numbers: Indices) -> Indices:
    """Where some nodes stand among a file's node numbers; of a number that is repeated, the last."""
    order = np.argsort(numbers, kind="stable")
    rows = order[np.searchsorted(numbers[order], wanted, side="right") - 1]
    if (numbers[rows] != wanted).any():
        raise ValueError("it refers to nodes that it does not hold")
    return rows


def sorted_unique[T: np.integer](values: NDArray[T]) -> NDArray[T]:
    """As ``numpy.unique``, which hashes integers and is several times slower on long arrays."""
    values = np.sort(values, axis=None)
    return values[np.r_[True, values[1:] != values[:-1]][: len(values)]]

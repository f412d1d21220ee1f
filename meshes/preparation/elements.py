"""What a mesh file holds, before any of it is checked."""

import logging
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices

type Tag = tuple[int, str | None]
"""A group's number and name."""

DIMENSIONS = {
    "line": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3, "prism": 3, "pyramid": 3,
}  # fmt: skip

ENTITIES = {1: "Curve", 2: "Surface", 3: "Volume"}
"""gmsh's word for a shape of each dimension."""


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one shape and order that are in the same groups. ``nodes`` is in gmsh's order."""

    shape: str
    nodes: Indices
    groups: tuple[Tag, ...] = ()

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]


@dataclass(frozen=True, eq=False)
class Elements:
    """Points with three coordinates, and elements of any dimension that refer to their rows."""

    points: NDArray[np.float64]
    blocks: list[Block]


@dataclass
class Notes:
    """What rank 0 has to say about a file, kept so that every rank can log the same."""

    entries: list[tuple[int, str]] = field(default_factory=list)

    def info(self, text: str) -> None:
        self.entries.append((logging.INFO, text))

    def warn(self, text: str) -> None:
        self.entries.append((logging.WARNING, text))


def decode(text: bytes) -> str:
    """Text in UTF-8 or, failing that, in Windows's western code page."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")

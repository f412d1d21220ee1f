"""What a mesh file holds, before any of it is checked."""

import codecs
import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.names import did_you_mean, fold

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


def in_gmsh_order(shape: str, nodes: Indices, groups: tuple[Tag, ...] = ()) -> Block:
    """A block from nodes in the order of VTK, XDMF, Abaqus and Exodus: a tetrahedron's last edges differ."""
    swap = shape == "tetrahedron" and nodes.shape[1] == 10
    return Block(shape, nodes[:, [*range(8), 9, 8]] if swap else nodes, groups)


def sides_of(cells: Indices, corners: str, tag: Tag) -> Block:
    """One side of each cell. It has a digit for each of its corners, counted from 1 as manuals do."""
    shape = {2: "line", 3: "triangle", 4: "quadrilateral"}[len(corners)]
    return Block(shape, cells[:, [int(corner) - 1 for corner in corners]], (tag,))


@dataclass(frozen=True, eq=False)
class Field:
    """Values that a file holds: a row for each element of ``cells``, or for each point if there are none."""

    read: Callable[[], NDArray[Any]]
    cells: tuple[Block, ...] = ()

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.cells), default=0)

    def by_block(self, values: NDArray[Any]) -> Iterator[tuple[Block, NDArray[Any]]]:
        """Each block with its rows of ``values``."""
        ends = np.cumsum([len(block.nodes) for block in self.cells])
        return zip(self.cells, np.split(values, ends[:-1]), strict=True)


@dataclass(frozen=True, eq=False)
class Elements:
    """Points with three coordinates, and elements of any dimension and sets of nodes that refer to them.

    On several ranks, each has a slice of the points and of every block, and all the cells are simplices.
    """

    points: NDArray[np.float64]
    blocks: list[Block]
    fields: Mapping[str, Field] = dataclasses.field(default_factory=dict)
    node_sets: Sequence[tuple[Tag, Indices]] = ()
    comm: MPI.Intracomm = dataclasses.field(default_factory=lambda: MPI.COMM_SELF)

    @property
    def filled(self) -> list[Block]:
        """The blocks that have elements. A slice of one may be empty, but a file is sliced into no others."""
        return [block for block in self.blocks if len(block.nodes) or self.comm.size > 1]

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.filled), default=0)

    def field(self, name: str) -> Field:
        """The field of this name, in any letter case."""
        matches = [name] if name in self.fields else [key for key in self.fields if fold(key) == fold(name)]
        if len(matches) != 1:
            known = ", ".join(self.fields) or "none"
            raise MeshError(f"It has no field '{name}'.{did_you_mean(name, self.fields)} It has: {known}.")
        return self.fields[matches[0]]


@dataclass
class Notes:
    """What there is to say about a file, kept so that every rank can log the same."""

    entries: list[tuple[int, str]] = dataclasses.field(default_factory=list)
    fields: list[str] = dataclasses.field(default_factory=list)

    def info(self, text: str) -> None:
        self.entries.append((logging.INFO, text))

    def warn(self, text: str) -> None:
        self.entries.append((logging.WARNING, text))


def decode(text: bytes) -> str:
    """Text in UTF-8 or UTF-16, without a byte-order mark, or else in Windows's western code page."""
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return text.decode("utf-16", errors="replace")
    text = text.removeprefix(codecs.BOM_UTF8)
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")

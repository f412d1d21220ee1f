"""From the arrays of a VTK unstructured grid, in either of its file formats, to elements."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.formats.attributes import UNSET, by_tag, note_choice, whole_numbers
from meshes.formats.options import Options
from meshes.preparation.elements import Block, Elements, Field, Notes, in_gmsh_order

_VERTICES = (1, 2)
_SHAPES = {
    code: shape
    for shape, codes in {
        "line": (3, 21, 68), "triangle": (5, 22, 34, 69), "quadrilateral": (8, 9, 23, 28, 70),
        "tetrahedron": (10, 24, 71), "hexahedron": (11, 12, 25, 29, 72), "prism": (13, 26, 73),
        "pyramid": (14, 27),
    }.items()
    for code in codes
}  # fmt: skip
_BY_SIZE = {(4, 2): "line", (7, 3): "triangle", (7, 4): "quadrilateral"}  # polylines and polygons
_LATTICE_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels

# What meshers call their tags, best first; and whole numbers that are none.
_TAGS = (
    "gmsh:physical", "cellentityids", "name_to_read", "materialids", "materialid", "material", "region",
    "subdomains", "medit:ref", "objectid",
)  # fmt: skip
_NO_TAGS = ("vtk", "gmsh:geometrical", "global", "pedigree", "cellid")


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell i has the type ``types[i]`` and the nodes ``nodes[ends[i - 1] : ends[i]]``."""

    points: NDArray[np.float64]
    nodes: Indices
    ends: Indices
    types: Indices
    cell_data: Mapping[str, NDArray[Any]]
    point_data: Mapping[str, NDArray[Any]]


def elements_of(grid: Grid, notes: Notes, options: Options) -> Elements:
    """The grid's cells and facets, grouped by the cell field that is most like tags."""
    if len(grid.ends) != len(grid.types) or (len(grid.ends) and grid.ends[-1] != len(grid.nodes)):
        raise ValueError("its cells and their types differ in number")
    if ((grid.nodes < 0) | (grid.nodes >= len(grid.points))).any():
        raise ValueError("cells refer to points that it does not hold")
    parts = list(_parts(grid))
    cells = tuple(block for block, _ in parts)
    rows = np.concatenate([np.empty(0, dtype=np.int64), *(rows for _, rows in parts)])
    fields = {name: Field(values.copy) for name, values in grid.point_data.items()} | {
        name: Field(partial(np.take, values, rows, axis=0), cells) for name, values in grid.cell_data.items()
    }
    candidates = _candidates(grid.cell_data, options)
    blocks: list[Block] = []
    for dim in sorted({block.dim for block in cells}, reverse=True):
        own = np.concatenate([rows for block, rows in parts if block.dim == dim])
        # One field may tag the cells and another the facets.
        names = sorted(candidates, key=lambda name: len(np.unique(candidates[name][own])) == 1)
        if not blocks and options.region_field is None:
            names.sort(key=lambda name: name.lower() not in _TAGS)
            note_choice(names, notes)
        for block, chosen in parts:
            if block.dim == dim:
                blocks += by_tag(block, candidates[names[0]][chosen]) if names else [block]
    return Elements(grid.points, blocks, fields)


def _parts(grid: Grid) -> Iterator[tuple[Block, Indices]]:
    """The cells of each type and size, and their places in the file."""
    sizes = np.diff(grid.ends, prepend=0)
    for code in np.setdiff1d(grid.types, _VERTICES).tolist():
        for size in np.unique(sizes[grid.types == code]).tolist():
            shape = _SHAPES.get(code) or _BY_SIZE.get((code, size))
            if shape is None:
                raise MeshError(
                    f"It has cells of VTK type {code} with {size} nodes. Split them into triangles or "
                    "tetrahedra, as ParaView's filter Tetrahedralize does."
                )
            rows = np.flatnonzero((grid.types == code) & (sizes == size))
            nodes = grid.nodes[grid.ends[rows, None] - size + _LATTICE_ORDER.get(code, np.arange(size))]
            yield in_gmsh_order(shape, nodes), rows


def _candidates(cell_data: Mapping[str, NDArray[Any]], options: Options) -> dict[str, Indices]:
    """The cell fields that may be tags, the likeliest first. gmsh writes -1 where there is no group."""
    found = {}
    ranked = sorted(cell_data, key=lambda name: (*_TAGS, name.lower()).index(name.lower()))
    for name in options.possible_tags(ranked):
        values = cell_data[name]
        if name.lower().startswith(_NO_TAGS) or values.size != len(values):
            continue
        if (values.dtype.kind in "iu" or name.lower() in _TAGS) and (
            tags := whole_numbers(values)
        ) is not None:
            found[name] = np.where(tags < 0, UNSET, tags)
    return found

"""Elements from XDMF files, as DOLFINx and meshio write them."""

import xml.etree.ElementTree as ET
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.preparation.elements import DIMENSIONS, Block, Elements, Notes

# XDMF's name of each topology: its code in a mixed topology, its shape and its number of nodes.
_TOPOLOGIES = {
    "polyvertex": (1, "point", 1),
    "polyline": (2, "line", 2),
    "triangle": (4, "triangle", 3),
    "quadrilateral": (5, "quadrilateral", 4),
    "tetrahedron": (6, "tetrahedron", 4),
    "pyramid": (7, "pyramid", 5),
    "wedge": (8, "prism", 6),
    "hexahedron": (9, "hexahedron", 8),
    "edge_3": (34, "line", 3),
    "quadrilateral_9": (35, "quadrilateral", 9),
    "triangle_6": (36, "triangle", 6),
    "quadrilateral_8": (37, "quadrilateral", 8),
    "tetrahedron_10": (38, "tetrahedron", 10),
}
_SHORT_NAMES = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron"}
_FACET_FILES = ("{}_facets", "{}_boundaries", "facet_{}")


@dataclass(frozen=True, eq=False)
class _Part:
    """The elements of one shape in one grid, and their tags if the grid has any."""

    grid: str
    shape: str
    nodes: Indices
    tags: Indices | None


def read_xdmf(path: Path, notes: Notes) -> Elements:
    """Read the first mesh of a file, and the integer tags on its cells and facets.

    If the file has no facets, they are taken from NAME_facets.xdmf, NAME_boundaries.xdmf or facet_NAME.xdmf.
    """
    points, parts = _read(path)
    if len({DIMENSIONS[part.shape] for part in parts}) == 1:
        beside = (path.with_stem(pattern.format(path.stem)) for pattern in _FACET_FILES)
        if facet_file := next(filter(Path.is_file, beside), None):
            facet_points, facet_parts = _read(facet_file)
            if not np.array_equal(points, facet_points):
                raise MeshError(
                    f"'{facet_file.name}' has other points than the mesh. Write both from one mesh."
                )
            notes.info(f"The boundary groups come from '{facet_file.name}'.")
            parts += facet_parts
    return Elements(points, list(_blocks(parts)))


def _blocks(parts: list[_Part]) -> Iterator[Block]:
    """Tags are bare numbers. Where several grids tag one dimension, the grids' names tell them apart."""
    grids = Counter(dim for dim, _ in {(DIMENSIONS[p.shape], p.grid) for p in parts if p.tags is not None})
    for part in parts:
        if part.tags is None:
            yield Block(part.shape, part.nodes)
            continue
        order = np.argsort(part.tags, kind="stable")
        numbers, starts = np.unique(part.tags[order], return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
            name = part.grid if len(numbers) == 1 else f"{part.grid}_{number}"
            tag = (number, name if grids[DIMENSIONS[part.shape]] > 1 else None)
            yield Block(part.shape, part.nodes[rows], (tag,))


def _read(path: Path) -> tuple[NDArray[np.float64], list[_Part]]:
    try:
        return _parse(path)
    except MeshError:
        raise
    except (ET.ParseError, ValueError, LookupError, TypeError, OverflowError, RuntimeError) as error:
        raise MeshError(
            f"'{path.name}' is cut short or is not an XDMF mesh ({error}). Write it again."
        ) from None


def _parse(path: Path) -> tuple[NDArray[np.float64], list[_Part]]:
    root = ET.parse(path).getroot()
    grids = root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")[:1]
    geometries = [geometry for grid in grids if (geometry := grid.find("Geometry")) is not None]
    if not geometries:
        raise ValueError("no grid has a topology and a geometry")
    layout = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    if layout not in ("XY", "XYZ"):
        raise MeshError(f"Its geometry is of type {layout}. Write it with DOLFINx or meshio, as XY or XYZ.")
    points = _data(geometries[0], path).astype(np.float64).reshape(-1, len(layout))
    sources = {"".join(geometry.itertext()).strip() for geometry in geometries}
    if len(sources) > 1:
        raise MeshError("It holds more than one mesh. Write each to a file of its own.")
    parts = [part for grid in grids for part in _parts(grid, path)]
    if any(((part.nodes < 0) | (part.nodes >= len(points))).any() for part in parts):
        raise ValueError("cells refer to points that it does not hold")
    return np.pad(points, ((0, 0), (0, 3 - len(layout)))), parts


def _parts(grid: ET.Element, path: Path) -> Iterator[_Part]:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    stem, bar, count = kind.partition("_")
    kind = _SHORT_NAMES.get(stem, stem) + bar + count
    if kind != "mixed" and kind not in _TOPOLOGIES:
        raise MeshError(f"It has cells of type '{kind}'. Use triangles or tetrahedra of order 1 or 2.")
    flat = _integers(_data(topology, path))
    if flat is None:
        raise ValueError("its topology holds other than whole numbers")
    if kind == "mixed":
        sets = list(_unmix(flat))
    else:
        _, shape, width = _TOPOLOGIES[kind]
        nodes = flat.reshape(-1, int(topology.get("NodesPerElement", width)) if shape == "line" else width)
        sets = [(shape, nodes, np.arange(len(nodes)))]
    tags = _tags(grid, path, sum(len(rows) for *_, rows in sets))
    for shape, nodes, rows in sets:
        if nodes.shape[1] == 10:
            nodes = nodes[:, [*range(8), 9, 8]]  # gmsh orders a tetrahedron's last two edges the other way.
        if shape != "point" and len(rows):
            yield _Part(grid.get("Name", "tags"), shape, nodes, None if tags is None else tags[rows])


def _unmix(flat: Indices) -> Iterator[tuple[str, Indices, Indices]]:
    """The shape, the nodes and the places in the file of each type of element in a mixed topology."""
    by_code = {code: (shape, width) for code, shape, width in _TOPOLOGIES.values()}
    found = defaultdict(list)
    values, position, row = flat.tolist(), 0, 0
    while position < len(values):
        code = values[position]
        if code not in by_code:
            raise MeshError(f"It has cells of XDMF type {code}. Use triangles or tetrahedra of order 1 or 2.")
        position += 2 if code <= 2 else 1  # Points and lines also give their number of nodes.
        found[code].append((position, row))
        position, row = position + by_code[code][1], row + 1
    for code, places in found.items():
        shape, width = by_code[code]
        starts, rows = np.array(places).T
        yield shape, flat[starts[:, None] + np.arange(width)], rows


def _tags(grid: ET.Element, path: Path, count: int) -> Indices | None:
    """The grid's whole-numbered cell attribute; gmsh's physical tags if meshio has kept several."""
    attributes = {item.get("Name", ""): item for item in grid.findall("Attribute[@Center='Cell']")}
    attributes.pop("gmsh:geometrical", None)
    for name in sorted(attributes, key=lambda name: name != "gmsh:physical"):
        values = _integers(_data(attributes[name], path))
        if values is not None and len(values) == count:
            return values
    return None


def _integers(values: NDArray[Any]) -> Indices | None:
    whole = values.dtype.kind in "iu" or ((abs(values) < 2**53).all() and (values == np.round(values)).all())
    return values.astype(np.int64).ravel() if whole else None


def _data(parent: ET.Element, path: Path) -> NDArray[Any]:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise ValueError(f"its {parent.tag} has no data")
    storage = item.get("Format", "XML")
    if storage == "XML":
        return np.array(item.text.split(), dtype=np.float64)
    if storage != "HDF":
        raise MeshError(f"It stores its data as '{storage}'. Write it with HDF5 or XML data.")
    name, _, dataset = item.text.strip().rpartition(":")
    # A file written on another system may name its data file by a path that means nothing here.
    heavy = path.parent / name
    if not heavy.is_file():
        heavy = path.parent / name.replace("\\", "/").rpartition("/")[2]
    if not heavy.is_file():
        raise MeshError(f"Its data file '{name}' is missing. Keep it in the folder of '{path.name}'.")
    try:
        with h5py.File(heavy, "r", locking=False) as file:
            return np.asarray(file[dataset][()])
    except OSError as error:
        raise MeshError(
            f"Its data file '{name}' is cut short or damaged ({error}). Write it again."
        ) from None

"""Elements from XDMF files, as DOLFINx, legacy DOLFIN and meshio write them."""

import xml.etree.ElementTree as ET
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError, UnsliceableError
from meshes.formats.attributes import by_tag, note_choice, whole_numbers
from meshes.formats.fenics.heavy_data import HeavyData, heavy_file
from meshes.formats.options import DEFAULTS, Options
from meshes.preparation.elements import DIMENSIONS, Block, Elements, Field, Notes, in_gmsh_order
from ranks.slices import anywhere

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


@dataclass(frozen=True, eq=False)
class _Grid:
    """A grid's elements by shape, with the place of each in the file, and its attributes by name.

    It has ``total`` elements, of which this rank has ``size``.
    """

    name: str
    blocks: tuple[Block, ...]
    rows: Indices
    size: int
    total: int
    attributes: dict[str, ET.Element]

    def field(self, item: ET.Element, data: HeavyData) -> Field:
        def on_cells() -> NDArray[Any]:
            values = data.read(item, rows=self.total)
            return values.reshape(self.size, -1)[self.rows] if self.size else values

        on_nodes = item.get("Center", "Node") == "Node"
        return Field(partial(data.read, item)) if on_nodes else Field(on_cells, self.blocks)


def read_xdmf(
    path: Path, notes: Notes, options: Options = DEFAULTS, comm: MPI.Intracomm = MPI.COMM_SELF
) -> Elements:
    """Read the first mesh of a file, the integer tags on its cells and facets, and its fields.

    A file of tags alone, which refers to the points of another, gives no points. Collective: each rank
    reads a slice, or all raise ``UnsliceableError``.
    """
    data = HeavyData(path, comm)
    root = data.outline()
    found = _grids(root)
    if not found:
        raise ValueError("no grid has a topology")
    points = _points(found, data)
    grids = [_grid(grid, data) for grid in found]
    nodes = [block.nodes for grid in grids for block in grid.blocks if len(block.nodes)]
    count = comm.allreduce(len(points))
    if anywhere(comm, [part.min() < 0 or 0 < count <= part.max() for part in nodes]):
        raise ValueError("cells refer to points that it does not hold")

    # Of two fields with one name, that on the cells holds. A function's grid has no topology of its own.
    fields: dict[str, Field] = {}
    for grid in sorted(grids, key=lambda grid: max((block.dim for block in grid.blocks), default=0)):
        fields |= {name: grid.field(item, data) for name, item in grid.attributes.items()}
    for other in root.iter("Grid"):
        if other.find("Topology") is None:
            fields |= {name: grids[0].field(item, data) for name, item in _attributes(other).items()}
    return Elements(points, list(_blocks(grids, data, notes, options)), fields, comm=comm)


def tagged_dimensions(path: Path) -> set[int]:
    """The dimensions of the elements that may have tags, from the XML alone."""
    grids = [
        grid
        for grid in _grids(ET.parse(path).getroot())
        if grid.find("Attribute[@Center='Cell']") is not None
    ]
    shapes = {_TOPOLOGIES[kind][1] for kind in map(_kind, grids) if kind in _TOPOLOGIES} - {"point"}
    return {DIMENSIONS[shape] for shape in shapes} | ({1, 2, 3} if "mixed" in map(_kind, grids) else set())


def heavy_files(path: Path) -> list[Path]:
    """The HDF5 files that the file names, as far as they exist."""
    items = ET.parse(path).getroot().iterfind(".//DataItem[@Format='HDF']")
    names = {(item.text or "").strip().rpartition(":")[0] for item in items}
    return sorted(filter(Path.is_file, (heavy_file(name, path) for name in names)))


def _grids(root: ET.Element) -> list[ET.Element]:
    return root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")[:1]


def _blocks(grids: list[_Grid], data: HeavyData, notes: Notes, options: Options) -> Iterator[Block]:
    """Tags are bare numbers. Where several grids tag one dimension, the grids' names tell them apart."""
    top = max((block.dim for grid in grids for block in grid.blocks), default=0)
    tagged = []
    for grid in grids:
        candidates = _tags(grid, data, options)
        if options.region_field is None and any(block.dim == top for block in grid.blocks):
            note_choice(list(candidates), notes)
        if candidates:
            name, tags = next(iter(candidates.items()))
            tagged += [(grid.name, *part) for part in grid.field(grid.attributes[name], data).by_block(tags)]
        else:
            yield from grid.blocks
    sets = Counter(dim for dim, _ in {(block.dim, name) for name, block, _ in tagged})
    for name, block, tags in tagged:
        parts = list(by_tag(block, tags, data.comm))
        for part in parts:
            if part.groups and sets[part.dim] > 1:
                number = part.groups[0][0]
                part = replace(part, groups=((number, name if len(parts) == 1 else f"{name}_{number}"),))
            yield part


def _points(grids: list[ET.Element], data: HeavyData) -> NDArray[np.float64]:
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry[DataItem]")[:1]]
    if not geometries:
        return np.empty((0, 3))
    layout = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    if layout not in ("XY", "XYZ"):
        raise MeshError(f"Its geometry is of type {layout}. Write it with DOLFINx or meshio, as XY or XYZ.")
    sources = {"".join(geometry.itertext()).strip(): geometry for geometry in geometries}
    points, *others = (data.read(geometry, width=len(layout)) for geometry in sources.values())
    if anywhere(data.comm, [not np.array_equal(points, other) for other in others]):
        raise MeshError("It holds more than one mesh. Write each to a file of its own.")
    return np.pad(points.astype(np.float64).reshape(-1, len(layout)), ((0, 0), (0, 3 - len(layout))))


def _kind(grid: ET.Element) -> str:
    topology = grid.findall("Topology")[0]
    stem, bar, count = topology.get("TopologyType", topology.get("Type", "")).lower().partition("_")
    return _SHORT_NAMES.get(stem, stem) + bar + count


def _grid(grid: ET.Element, data: HeavyData) -> _Grid:
    topology, kind = grid.findall("Topology")[0], _kind(grid)
    if kind != "mixed" and kind not in _TOPOLOGIES:
        raise MeshError(f"It has cells of type '{kind}'. Use triangles or tetrahedra of order 1 or 2.")
    _, shape, width = _TOPOLOGIES.get(kind, (0, kind, 0))
    width = int(topology.get("NodesPerElement", width)) if shape == "line" else width
    comm = data.comm
    if comm.size > 1 and shape not in ("point", "line", "triangle", "tetrahedron"):
        raise UnsliceableError(f"'{data.path.name}' has a {shape} topology")
    flat = whole_numbers(data.read(topology, width=width), comm)
    if flat is None:
        raise ValueError("its topology holds other than whole numbers")
    if kind == "mixed":
        sets = list(_unmix(flat))
    else:
        nodes = flat.reshape(-1, width)
        sets = [(shape, nodes, np.arange(len(nodes)))]
    kept = [
        (shape, nodes, rows) for shape, nodes, rows in sets if shape != "point" and comm.allreduce(len(rows))
    ]
    size = sum(len(rows) for *_, rows in sets)
    return _Grid(
        grid.get("Name", "tags"),
        tuple(in_gmsh_order(shape, nodes) for shape, nodes, _ in kept),
        np.concatenate([np.empty(0, dtype=np.int64), *(rows for *_, rows in kept)]),
        size,
        comm.allreduce(size),
        _attributes(grid) if kept else {},
    )


def _attributes(grid: ET.Element) -> dict[str, ET.Element]:
    """Those with a value for each cell or each point. Legacy DOLFIN's checkpoints are neither."""
    items = grid.findall("Attribute")
    return {item.get("Name", ""): item for item in items if item.get("Center", "Node") in ("Cell", "Node")}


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


def _tags(grid: _Grid, data: HeavyData, options: Options) -> dict[str, Indices]:
    """The grid's whole-numbered cell attributes; first gmsh's physical tags, if meshio has kept them."""
    found = {}
    for name in options.possible_tags(sorted(grid.attributes, key=lambda name: name != "gmsh:physical")):
        item = grid.attributes[name]
        if item.get("Center") == "Cell" and name != "gmsh:geometrical":
            values = whole_numbers(data.read(item, rows=grid.total), data.comm)
            if values is not None and not anywhere(data.comm, len(values) != grid.size):
                found[name] = values[grid.rows]
    return found

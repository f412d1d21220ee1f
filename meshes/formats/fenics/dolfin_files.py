"""Elements from legacy DOLFIN's XML meshes, and their markers in the mesh or in files beside it."""

import gzip
import re
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.formats.attributes import UNSET, by_tag, whole_numbers
from meshes.formats.damage import damage_reported
from meshes.preparation.elements import Block, Elements, Notes
from meshes.preparation.incidence import Incidence, set_keys

_CELL_FILES = ("physical_region", "subdomains", "domains")
_FACET_FILES = ("facet_region", "boundaries", "facets")


def read_dolfin(path: Path, notes: Notes, facets: Path | None) -> Elements:
    """Markers beside NAME.xml are those of dolfin-convert, such as NAME_physical_region.xml."""
    mesh = _root(path).find("mesh")
    if mesh is None:
        raise MeshError(
            "It holds no DOLFIN mesh. Give the mesh itself; its region files are found beside it."
        )
    shape = mesh.attrib["celltype"]
    if shape not in ("triangle", "tetrahedron"):
        raise MeshError(f"It has cells of type '{shape}'. Use triangles or tetrahedra.")
    dim = 2 if shape == "triangle" else 3
    points = _table(mesh.findall("vertices/vertex"), ["x", "y", "z"])
    # DOLFIN sorts each cell's vertices, and a facet's local number is that of the vertex opposite it.
    cells = np.sort(
        _table(mesh.findall(f"cells/{shape}"), [f"v{i}" for i in range(dim + 1)]).astype(np.int64)
    )
    if not len(cells) or cells.min() < 0 or cells.max() >= len(points):
        raise ValueError("its cells refer to vertices that it does not hold")

    cell_markers = _markers(mesh, dim, _beside(path, _CELL_FILES), "regions", notes)
    facet_markers = _markers(mesh, dim - 1, facets or _beside(path, _FACET_FILES), "boundary groups", notes)
    tags = np.full(len(cells), UNSET)
    if cell_markers is not None:
        rows, values, local = _entries(cell_markers)
        if local is None and len(rows) != len(cells):
            raise MeshError(_other_mesh("cell", len(rows), len(cells)))
        tags[rows] = values
    blocks = list(by_tag(Block(shape, cells), tags))
    if facet_markers is not None:
        incidence = Incidence(points[:, :dim], cells)
        rows, values, local = _entries(facet_markers)
        slots = _numbered(incidence, rows, values, tags) if local is None else rows * (dim + 1) + local
        blocks += by_tag(Block("line" if dim == 2 else "triangle", incidence.facets[slots]), values)
    return Elements(points, blocks)


def _numbered(incidence: Incidence, numbers: Indices, values: Indices, regions: Indices) -> Indices:
    """The slots of a mesh function's facets.

    The file does not say how they are numbered: by their sorted vertices in later versions of DOLFIN, and as
    the cells first meet them in earlier ones. In the wrong order, marked facets lie scattered inside regions.
    """
    by_vertices = np.unique(set_keys(incidence.facets), return_index=True)[1]
    if len(numbers) != len(by_vertices):
        raise MeshError(_other_mesh("facet", len(numbers), len(by_vertices)))
    corners, twin = incidence.dim + 1, incidence.twin
    on_border = (twin < 0) | (regions[twin // corners] != np.repeat(regions, corners))
    kinds, counts = np.unique(values, return_counts=True)
    marked = values != (0 if 0 in kinds else kinds[counts.argmax()])
    return max(
        by_vertices[numbers], np.sort(by_vertices)[numbers], key=lambda slots: on_border[slots[marked]].sum()
    )


def _markers(mesh: ET.Element, dim: int, file: Path | None, kind: str, notes: Notes) -> ET.Element | None:
    if file is None:
        return mesh.find(f"domains/mesh_value_collection[@dim='{dim}']")
    with damage_reported(file):
        root = _root(file)
    found = [item for item in root.iter() if item.get("dim") == str(dim) and item.tag != "mesh"]
    if not found:
        raise MeshError(f"'{file.name}' holds no markers of dimension {dim}.")
    notes.info(f"The {kind} come from '{file.name}'.")
    return found[-1]


def _entries(markers: ET.Element) -> tuple[Indices, Indices, Indices | None]:
    """Entities and their values. In a value collection, the entities are cells with a local number."""
    # With NumPy 2, meshio writes 7 as np.int64(7).
    texts = [item.attrib["value"].rpartition("(")[2].rstrip(")") for item in markers]
    values = whole_numbers(np.array(texts, dtype=np.float64))
    if values is None:
        raise MeshError("Its markers are not whole numbers.")

    def column(key: str) -> Indices:
        return np.array([item.attrib[key] for item in markers], dtype=np.int64)

    if markers.tag == "mesh_value_collection":
        return column("cell_index"), values, column("local_entity")
    return column("index"), values, None


def _table(items: list[ET.Element], keys: list[str]) -> np.ndarray:
    rows = np.array([[item.get(key, "0") for key in ("index", *keys)] for item in items], dtype=np.float64)
    rows = rows.reshape(-1, 1 + len(keys))
    return rows[np.argsort(rows[:, 0]), 1:]


def _beside(path: Path, endings: tuple[str, ...]) -> Path | None:
    stem = re.sub(r"\.xml(\.gz)?$", "", path.name, flags=re.I)
    files = (path.with_name(f"{stem}_{end}{suffix}") for end in endings for suffix in (".xml", ".xml.gz"))
    return next(filter(Path.is_file, files), None)


def _root(path: Path) -> ET.Element:
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        return ET.parse(file).getroot()


def _other_mesh(kind: str, given: int, needed: int) -> str:
    return f"Its {kind} markers number {given:,}, and it has {needed:,} {kind}s. Write both from one mesh."

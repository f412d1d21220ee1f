"""VTK's legacy format for unstructured grids, up to version 5.1: text or binary."""

import codecs
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.formats.vtk.grid import Grid
from meshes.preparation.elements import decode

_TYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2",
    "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4", "float": "f4",
    "double": "f8",
}  # fmt: skip
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_METADATA = re.compile(rb"\s*METADATA\b.*?(?:\n\s*?\n|\Z)", re.S)


class _Stream:
    """The lines of keywords, and the arrays between them."""

    def __init__(self, content: bytes) -> None:
        header = re.match(rb"# vtk DataFile[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)", content, re.I)
        if not header:
            raise ValueError("it does not start with '# vtk DataFile', a title, and ASCII or BINARY")
        self._content, self._position, self._binary = content, header.end(), header[1].upper() == b"BINARY"

    def words(self) -> list[str]:
        """The next line that is not blank; nothing at the end."""
        self.skip(_METADATA)
        return decode(self.skip(_LINE)).split()

    def skip(self, pattern: re.Pattern[bytes]) -> bytes:
        match = pattern.match(self._content, self._position)
        self._position = match.end() if match else self._position
        return match[0] if match else b""

    def array(self, kind: str, rows: int | str, columns: int | str = 1) -> NDArray[Any]:
        dtype = np.dtype(_TYPES.get(kind.lower()) or kind.lower().removeprefix("vtktype"))
        count = int(rows) * int(columns)
        if not 0 <= count <= len(self._content):
            raise ValueError("an array is longer than the file")
        if self._binary:
            values = np.frombuffer(self._content, dtype.newbyteorder(">"), count, self._position).astype(
                dtype
            )
            self._position += values.nbytes
        else:
            words = self.skip(re.compile(rb"(?:\s*+\S++){%d}+" % count)).split()
            if len(words) < count:
                raise ValueError("it ends inside an array")
            values = np.array(words, dtype=np.float64 if dtype.kind == "f" else dtype)
        return values.reshape(int(rows), int(columns))

    def skip_colours(self, count: int) -> None:
        self.array("unsigned_char" if self._binary else "float", count)


def read_legacy(path: Path) -> Grid:
    """The file's grid, with its cell and point data."""
    stream = _Stream(path.read_bytes().removeprefix(codecs.BOM_UTF8))
    found: dict[str, Any] = {}
    data: dict[str, dict[str, NDArray[Any]]] = {"CELL_DATA": {}, "POINT_DATA": {}}
    fields: dict[str, NDArray[Any]] = {}
    rows = 0
    while words := stream.words():
        match [words[0].upper(), *words[1:]]:
            case ["DATASET", kind]:
                if not "UNSTRUCTURED_GRID".startswith(kind.upper()):  # a cut in this word shows below
                    raise MeshError(
                        f"It holds {kind}, not an unstructured grid. In ParaView, apply Append Datasets and "
                        "save as .vtu."
                    )
            case ["POINTS", count, kind]:
                found["points"] = stream.array(kind, count, 3).astype(np.float64)
            case ["CELLS", count, size]:
                found["nodes"], found["ends"] = _cells(stream, int(count), int(size))
            case ["CELL_TYPES", count]:
                found["types"] = stream.array("int", count).ravel().astype(np.int64)
            case ["CELL_DATA" | "POINT_DATA" as section, count]:
                fields, rows = data[section], int(count)
            case ["SCALARS", name, kind, *columns]:
                stream.skip(re.compile(rb"\s*LOOKUP_TABLE[^\n]*\n", re.I))
                fields[unquote(name)] = stream.array(kind, rows, *columns)
            case [keyword, name, kind] if keyword in _COMPONENTS:
                values = stream.array(kind, rows, _COMPONENTS[keyword])
                fields[unquote(name)] = values.astype(np.float64) if keyword.endswith("IDS") else values
            case ["FIELD", _, count]:
                for _ in range(int(count)):
                    name, width, length, kind = stream.words()
                    fields[unquote(name)] = stream.array(kind, length, width)
            case ["LOOKUP_TABLE" | "COLOR_SCALARS" as keyword, _, count]:
                stream.skip_colours(int(count) * (4 if keyword == "LOOKUP_TABLE" else rows))
            case _:
                raise ValueError(f"the line '{' '.join(words)[:40]}' is not understood")
    if len(found) < 4:
        raise ValueError("it lacks POINTS, CELLS or CELL_TYPES")
    for section, owners in (("CELL_DATA", found["types"]), ("POINT_DATA", found["points"])):
        if any(len(values) != len(owners) for values in data[section].values()):
            raise ValueError(f"its {section} have the wrong length")
    if rows and not fields:
        raise ValueError("it ends before its data")
    return Grid(**found, cell_data=data["CELL_DATA"], point_data=data["POINT_DATA"])


def _cells(stream: _Stream, count: int, size: int) -> tuple[Indices, Indices]:
    """The cells' nodes, and where each cell's end. Before version 5, each cell starts with its length."""
    if offsets := stream.skip(re.compile(rb"\s*OFFSETS[^\n]*\n")):
        ends = stream.array(offsets.split()[1].decode(), count).ravel()[1:]
        return stream.array(stream.words()[1], size).ravel().astype(np.int64), ends.astype(np.int64)
    flat = stream.array("int", size).ravel().astype(np.int64)
    values, starts, position = flat.tolist(), [], 0
    while position < size:
        starts.append(position)
        position += 1 + abs(values[position])
    return np.delete(flat, starts), np.cumsum(flat[starts])

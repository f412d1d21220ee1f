"""VTK's XML format for unstructured grids: text, base64 or raw, compressed or not."""

import base64
import lzma
import re
import xml.etree.ElementTree as ET
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError
from meshes.formats.vtk.grid import Grid

_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_xml(path: Path) -> Grid:
    """All pieces of the file as one grid."""
    content, appended = path.read_bytes(), b""
    # Raw appended data are not XML.
    if start := re.search(rb"(<AppendedData[^>]*>)\s*_", content):
        end = content.rindex(b"</AppendedData>")
        content, appended = content[: start.end(1)] + content[end:], content[start.end() : end]
    root = ET.fromstring(content)
    pieces = root.findall("UnstructuredGrid/Piece")
    if not pieces:
        raise MeshError("It holds no unstructured grid. In ParaView, apply Append Datasets and save as .vtu.")
    arrays = _Arrays(root, appended)
    grids = [_piece(piece, arrays) for piece in pieces]
    return grids[0] if len(grids) == 1 else _joined(grids)


class _Arrays:
    """Decodes a file's ``DataArray`` elements."""

    def __init__(self, root: ET.Element, appended: bytes) -> None:
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._count = self._dtype(root.get("header_type", "UInt32"))
        self._compressor, self._appended = root.get("compressor"), appended
        self._raw = root.find("AppendedData[@encoding='raw']") is not None
        starts = sorted({int(item.attrib["offset"]) for item in root.iterfind(".//*[@format='appended']")})
        self._ends = dict(zip(starts, [*starts[1:], len(appended)], strict=False))

    def __call__(self, item: ET.Element) -> NDArray[Any]:
        dtype, storage = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        text = (item.text or "") + "".join(child.tail or "" for child in item)
        if storage == "ascii":
            return np.array(text.split(), dtype=np.float64 if dtype.kind == "f" else dtype)
        if storage == "appended":
            start = int(item.attrib["offset"])
            data = self._appended[start : self._ends[start]]
        else:
            data = text.encode()
        if not (storage == "appended" and self._raw):
            # The header and the values may be encoded together or each on its own.
            data = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(data.split()))))
        return np.frombuffer(self._payload(data), dtype).astype(dtype.newbyteorder("="))

    def _payload(self, data: bytes) -> bytes:
        word, first = self._count.itemsize, int(np.frombuffer(data, self._count, 1)[0])
        if not self._compressor:
            return data[word : word + first]
        if self._compressor not in _DECOMPRESS:
            raise MeshError(f"It is compressed by {self._compressor}. Save it with ZLib, LZMA or none.")
        sizes = np.frombuffer(data, self._count, 3 + first)[3:].tolist()
        starts = np.cumsum([word * (3 + first), *sizes]).tolist()
        return b"".join(
            _DECOMPRESS[self._compressor](data[a : a + n]) for a, n in zip(starts, sizes, strict=False)
        )

    def _dtype(self, name: str) -> np.dtype[Any]:
        return np.dtype(self._order + np.dtype(name.lower()).str[1:])


def _piece(piece: ET.Element, arrays: _Arrays) -> Grid:
    points, cells = int(piece.attrib["NumberOfPoints"]), int(piece.attrib["NumberOfCells"])

    def fields(section: str, rows: int) -> dict[str, NDArray[Any]]:
        return {
            item.get("Name", ""): arrays(item).reshape(rows, int(item.get("NumberOfComponents") or 1))
            for item in piece.findall(f"{section}/DataArray")
            if item.get("type") not in ("String", "Bit")
        }

    nodes, ends, types = (
        arrays(piece.findall(f"Cells/DataArray[@Name='{name}']")[0]).astype(np.int64)
        for name in ("connectivity", "offsets", "types")
    )
    x = arrays(piece.findall("Points/DataArray")[0]).astype(np.float64).reshape(points, -1 if points else 3)
    x = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
    return Grid(x, nodes, ends, types.reshape(cells), fields("CellData", cells), fields("PointData", points))


def _joined(grids: list[Grid]) -> Grid:
    """Each piece has its own copy of the points that it shares with another."""
    points, first, merged = np.unique(
        np.concatenate([grid.points for grid in grids]), axis=0, return_index=True, return_inverse=True
    )
    before = np.cumsum([(0, 0), *((len(grid.points), len(grid.nodes)) for grid in grids)], axis=0)
    return Grid(
        points,
        merged[np.concatenate([grid.nodes + before[i, 0] for i, grid in enumerate(grids)])],
        np.concatenate([grid.ends + before[i, 1] for i, grid in enumerate(grids)]),
        np.concatenate([grid.types for grid in grids]),
        {name: np.concatenate([grid.cell_data[name] for grid in grids]) for name in grids[0].cell_data},
        {name: np.concatenate([g.point_data[name] for g in grids])[first] for name in grids[0].point_data},
    )

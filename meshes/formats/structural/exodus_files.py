"""Exodus II, in classic netCDF or netCDF-4: element blocks, side sets, node sets and variables."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError
from meshes.preparation.elements import Block, Elements, Field, Tag, decode, in_gmsh_order, sides_of

type Variables = dict[str, NDArray[Any]]

_SHAPES = {
    "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line", "TRI": "triangle", "QUA": "quadrilateral",
    "SHE": "quadrilateral", "TET": "tetrahedron", "HEX": "hexahedron", "WED": "prism", "PYR": "pyramid",
}  # fmt: skip
_POINT_LIKE = ("SPH", "CIR", "NUL")
_SIDES = {
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "124 234 143 132",
    "pyramid": "125 235 345 154 1432",
    "prism": "1254 2365 1463 132 456",
    "hexahedron": "1265 2376 3487 1584 1432 5678",
}


def read_exodus(path: Path) -> Elements:
    """Blocks become regions, and side sets and node sets boundaries. Variables are those of the last time."""
    variables, kinds = _load(path)
    x = variables["coord"] if "coord" in variables else [variables[f"coord{a}"] for a in "xy"]
    x = [*x, variables["coordz"]] if "coordz" in variables else x
    points = np.pad(np.transpose(x).astype(np.float64), ((0, 0), (0, 3 - len(x))))
    cells: dict[int, Block] = {}
    blocks, first = [], 1
    for i, tag in _listed(variables, "eb", "connect"):
        nodes, kind = variables[f"connect{i}"].astype(np.int64) - 1, kinds[f"connect{i}"].upper()
        if kind[:3] not in _POINT_LIKE:
            if kind[:3] not in _SHAPES:
                raise MeshError(f"It has elements of type '{kind}'. Mesh it with triangles or tetrahedra.")
            shape = "triangle" if kind[:3] == "SHE" and nodes.shape[1] in (3, 6) else _SHAPES[kind[:3]]
            cells[i] = in_gmsh_order(shape, nodes, (tag,))
            blocks += [cells[i], *_side_sets(variables, cells[i], first, len(x) == 3 and kind[:3] != "QUA")]
        first += len(nodes)
    node_sets = [
        (tag, variables[f"node_ns{i}"].astype(np.int64) - 1) for i, tag in _listed(variables, "ns", "node_ns")
    ]
    for nodes in [block.nodes for block in blocks] + [nodes for _, nodes in node_sets]:
        if ((nodes < 0) | (nodes >= len(points))).any():
            raise ValueError("elements refer to nodes that it does not hold")
    return Elements(points, blocks, dict(_fields(variables, cells)), node_sets)


def _side_sets(variables: Variables, block: Block, first: int, may_be_shell: bool) -> Iterator[Block]:
    """The sides of one block, whose first element has the number ``first``, in each side set."""
    for i, tag in _listed(variables, "ss", "elem_ss"):
        rows, sides = variables[f"elem_ss{i}"].astype(np.int64) - first, variables[f"side_ss{i}"]
        own = (rows >= 0) & (rows < len(block.nodes))
        table = _SIDES.get(block.shape, "").split()
        if block.dim == 2 and may_be_shell:  # its two faces come before its edges
            table = ["1234"[: len(table)]] * 2 + table
        for side in np.unique(sides[own]).tolist() if table else ():
            yield sides_of(block.nodes[rows[own & (sides == side)]], table[side - 1], tag)


def _listed(variables: Variables, kind: str, content: str) -> Iterator[tuple[int, Tag]]:
    """The position, from 1, and the number and name of each block or set that is not empty."""
    names = _names(variables, f"{kind}_names")
    for i, number in enumerate(variables.get(f"{kind}_prop1", ()), start=1):
        if f"{content}{i}" in variables:
            yield i, (int(number), (names[i - 1] if names else "") or None)


def _fields(variables: Variables, cells: dict[int, Block]) -> Iterator[tuple[str, Field]]:
    for k, name in enumerate(_names(variables, "name_nod_var"), start=1):
        if (key := f"vals_nod_var{k}") in variables:
            yield name, Field(variables[key][-1].copy)
    for k, name in enumerate(_names(variables, "name_elem_var"), start=1):
        keys = {i: f"vals_elem_var{k}eb{i}" for i in cells}
        if found := {i: variables[key][-1] for i, key in keys.items() if key in variables}:
            yield name, Field(partial(np.concatenate, list(found.values())), tuple(cells[i] for i in found))


def _names(variables: Variables, key: str) -> list[str]:
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in variables.get(key, ())]


def _load(path: Path) -> tuple[Variables, dict[str, str]]:
    """The variables, of which those in time keep their last step, and the element type of each block."""
    with path.open("rb") as file:
        mark = file.read(4)
    if mark == b"CDF\x05":
        raise MeshError("It is in netCDF's 64-bit data format. Convert it with 'nccopy -k nc4'.")

    def kept(name: str) -> Any:
        return np.s_[-1:] if name.startswith("vals_") else ...

    if mark.startswith(b"CDF"):
        from scipy.io import netcdf_file

        # A file that fails to open also fails to close, which would be printed.
        with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=False) as file:
            variables = {
                name: item.data[kept(name)] for name, item in file.variables.items() if item.data.size
            }
            kinds = {name: getattr(item, "elem_type", b"") for name, item in file.variables.items()}
    else:
        import h5py

        try:
            with h5py.File(path, "r", locking=False) as file:
                items = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
                variables = {name: item[kept(name)] for name, item in items.items() if item.size}
                kinds = {name: item.attrs.get("elem_type", b"") for name, item in items.items()}
        except OSError as error:
            raise ValueError(str(error)) from None
    return variables, {name: kind if isinstance(kind, str) else decode(kind) for name, kind in kinds.items()}

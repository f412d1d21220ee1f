"""Elements from ``.msh`` and ``.geo`` files, through gmsh in a process of its own."""

import codecs
import os
import pickle
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.formats.via_gmsh.msh_format import RawBlock, prepare, with_group_zero
from meshes.formats.via_gmsh.worker_process import Worker
from meshes.preparation.elements import DIMENSIONS, ENTITIES, Block, Elements, Field, Notes, decode

_DRAWINGS = (".geo", ".step", ".brep")
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


@dataclass(frozen=True, eq=False)
class Model:
    """What the worker gives. A view has a name, a kind, the tags of nodes or elements, and their values.

    ``numbers`` has the tags of each block's elements, if there are views.
    """

    tags: NDArray[np.uint64]
    points: NDArray[np.float64]
    blocks: list[RawBlock]
    numbers: list[Any]
    views: list[tuple[str, str, Any, Any]]


def read_msh(path: Path, notes: Notes) -> Elements:
    """Read a gmsh mesh. This runs nothing that the file or its neighbours hold."""
    with tempfile.TemporaryDirectory(prefix="seamflow-") as folder:
        # gmsh would run NAME.msh.opt if that lay beside the file, so it gets a copy that lies alone.
        copy = Path(folder, "mesh.msh")
        copy_as_utf8(path, copy)
        version, names = prepare(copy)
        model = run_gmsh(copy, path.name, Path(folder), {}, notes)
    return _as_saved(elements_of(replace(model, blocks=with_group_zero(model.blocks, version, names))), notes)


def read_geo(path: Path, notes: Notes, numbers: Mapping[str, float] | None = None) -> Elements:
    """Run a gmsh script with some of its variables set, and mesh it unless it has done so itself."""
    with tempfile.TemporaryDirectory(prefix="seamflow-") as folder:
        script, text = path.absolute(), path.read_bytes()
        # Without a word, gmsh skips all but the first command of a last line that has no line end.
        loses_commands = re.search(rb"[;}].*;", text.rpartition(b"\n")[2])
        if loses_commands or text.startswith((codecs.BOM_UTF8, *_UTF16_MARKS)) or path.suffix != ".geo":
            script = _stand_in(script, Path(folder, "script"))
        return _as_saved(elements_of(run_gmsh(script, path.name, Path(folder), numbers or {}, notes)), notes)


def _stand_in(path: Path, folder: Path) -> Path:
    """A copy of a script that gmsh can parse, among links to its neighbours so that it can include them."""
    folder.mkdir()
    copy = folder / f"{path.stem}.geo"
    copy_as_utf8(path, copy)
    with copy.open("ab") as file:
        file.write(b"\n")
    for neighbour in path.parent.iterdir():
        if neighbour.name != copy.name:
            (folder / neighbour.name).symlink_to(neighbour)
    return copy


def copy_as_utf8(source: Path, target: Path) -> None:
    """Copy a file without its byte-order mark."""
    with source.open("rb") as file, target.open("wb") as copy:
        start = file.read(3)
        if start.startswith(_UTF16_MARKS):
            copy.write((start + file.read()).decode("utf-16", errors="replace").encode())
        else:
            copy.write(start.removeprefix(codecs.BOM_UTF8))
            shutil.copyfileobj(file, copy)


def run_gmsh(source: Path, name: str, folder: Path, numbers: Mapping[str, float], notes: Notes) -> Model:
    """Open ``source`` in the worker, which writes to ``folder``. Messages call the file ``name``."""
    output, printed = folder / "elements", folder / "log"
    worker = Worker([source, output, *(f"{key}={x!r}" for key, x in numbers.items())], printed)
    (worker.keep_or_close if source.suffix in _DRAWINGS else worker.close)()
    log = decode(printed.read_bytes().replace(os.fsencode(source), os.fsencode(name)))
    log = re.sub(r"\x1b\[[\d;]*m", "", log)
    errors, warnings = (
        re.findall(rf"^{kind} *: *(\w.*?|'.*?)\.? *$", log, re.M) for kind in ("Error", "Warning")
    )
    if refusal := re.search(r"^Refused: (.*)", log, re.M):
        raise MeshError(refusal[1])
    if worker.code or errors or not output.exists():
        raise MeshError(_failure(source, worker.code, errors, log))
    for warning in list(dict.fromkeys(warnings))[:3]:
        notes.warn(f"gmsh warns: {warning}.")
    for note in re.findall(r"^Note: (.*)", log, re.M):
        notes.info(note)
    with output.open("rb") as file:
        tags, x, scale, *rest = pickle.load(file)
    return Model(np.asarray(tags), scale * np.asarray(x).reshape(-1, 3), *rest)


def _failure(source: Path, code: int, errors: list[str], log: str) -> str:
    if "Traceback" in log and not errors:
        return (
            f"gmsh does not start ({log.strip().splitlines()[-1]}). It needs the OpenGL and X libraries even "
            "without a screen; on Debian: libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1."
        )
    cause = errors[0][:300] if errors else "it stopped without a message"
    if "must be compiled with" in cause:
        return (
            f"This build of gmsh cannot read the format ({cause}). Install the one from 'pip install gmsh'."
        )
    if source.suffix not in _DRAWINGS:
        return f"gmsh cannot read it ({cause}). The file is damaged: mesh and save it again."
    if code == 0 and not errors and source.suffix == ".geo":
        return "The script ends gmsh before the mesh can be read. Remove its 'Exit' command."
    return f"gmsh cannot mesh it ({cause}). Open it in gmsh to find the fault."


def elements_of(model: Model) -> Elements:
    """Number the nodes from zero."""
    order = np.argsort(model.tags)
    tags = model.tags[order]
    blocks = []
    for _, kind, count, flat, groups in model.blocks:
        shape = kind.split()[0].lower()
        if shape not in DIMENSIONS:
            raise MeshError(f"It has elements of type '{kind}'. Mesh it with triangles or tetrahedra.")
        nodes = np.asarray(flat).reshape(-1, count)
        rows = np.searchsorted(tags, nodes)
        if (rows == len(tags)).any() or (tags[rows] != nodes).any():
            raise MeshError("Its elements refer to nodes that it does not hold. Mesh and save it again.")
        named = (
            (number, unicodedata.normalize("NFC", decode(name)).strip() or None) for number, name in groups
        )
        blocks.append(Block(shape, rows, tuple(named)))

    fields = {}
    for name, kind, owners, values in model.views:
        if kind == "NodeData":
            fields[name] = Field(partial(_values_at, tags, owners, values))
        elif kind == "ElementData":
            chosen = [i for i, numbers in enumerate(model.numbers) if np.isin(numbers, owners).any()]
            wanted = np.concatenate([tags[:0], *(model.numbers[i] for i in chosen)])
            fields[name] = Field(
                partial(_values_at, wanted, owners, values), tuple(blocks[i] for i in chosen)
            )
    return Elements(model.points[order], blocks, fields)


def _values_at(wanted: NDArray[np.uint64], owners: Any, values: Any) -> NDArray[np.float64]:
    """A view's rows for these tags; NaN where it has none."""
    order = np.argsort(owners)
    rows: Indices = order[np.searchsorted(owners, wanted, side="right", sorter=order) - 1]
    table = np.asarray(values).reshape(len(order), -1)[rows]
    return np.where((np.asarray(owners)[rows] == wanted)[:, None], table, np.nan)


def _as_saved(elements: Elements, notes: Notes) -> Elements:
    """Where there are groups of cells, gmsh saves no other cells, unless told to by Mesh.SaveAll."""
    blocks, dim = elements.blocks, elements.dim
    loose = [block for block in blocks if block.dim == dim and not block.groups]
    if loose and any(block.dim == dim and block.groups for block in blocks):
        notes.warn(
            f"{sum(len(block.nodes) for block in loose):,} cells are in no physical group and are left out, "
            f"as gmsh does when it saves. To keep them, put them in a Physical {ENTITIES[dim]}."
        )
        blocks = [block for block in blocks if block.dim < dim or block.groups]
    if all(block.groups == ((0, None),) for block in blocks if block.dim == dim):
        # Converters write 0 where there is no group.
        blocks = [replace(block, groups=()) if block.dim == dim else block for block in blocks]
    return replace(elements, blocks=blocks)

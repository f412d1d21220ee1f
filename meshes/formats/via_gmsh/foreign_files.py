"""Other programs' meshes and shapes, which gmsh reads.

gmsh chooses its reader by the suffix, and runs a file that it does not know as a script. So it gets a copy
that lies alone and has a suffix of ours. It also takes many a cut-off file for a whole one.
"""

import mmap
import re
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

from meshes.builtin.catalogue import MAX_GMSH_CELLS
from meshes.errors import MeshError
from meshes.formats.via_gmsh.gmsh_files import copy_as_utf8, elements_of, run_gmsh
from meshes.preparation.elements import Elements, Notes


class _Format(NamedTuple):
    """What a whole file has: a pattern near its start, and one that ends it."""

    suffix: str
    start: bytes
    end: bytes


FOREIGN = {
    "MED": _Format(".med", rb"\x89HDF", rb""),
    "Medit": _Format(".mesh", rb"MeshVersionFormatted", rb"(?i)\sEnd\b"),
}
CAD = {
    "STEP": _Format(".step", rb"ISO-10303-21", rb"END-ISO-10303-21"),
    "BREP": _Format(".brep", rb"CASCADE Topology", rb"\*\s+[+-]\d+ \d+\s*(?:0\s*)?\Z"),
}


def read_foreign(path: Path, kind: str, notes: Notes) -> Elements:
    """Read a mesh in one of the formats of ``FOREIGN``."""
    with tempfile.TemporaryDirectory(prefix="seamflow-") as folder:
        copy = _checked_copy(path, kind, Path(folder))
        return elements_of(run_gmsh(copy, path.name, Path(folder), {}, notes))


def read_cad(path: Path, kind: str, notes: Notes, size: float | None) -> Elements:
    """Join the shapes of a STEP or BREP file where they touch, and mesh them with cells of about ``size``."""
    with tempfile.TemporaryDirectory(prefix="seamflow-") as folder:
        copy = _checked_copy(path, kind, Path(folder))
        numbers = {"size": size or 0.0, "most_cells": MAX_GMSH_CELLS}
        elements = elements_of(run_gmsh(copy, path.name, Path(folder), numbers, notes))
    if kind == "STEP":
        notes.info("Lengths in a STEP file are read in millimetres; scale = 1e-3 makes them metres.")
    return elements


def _checked_copy(path: Path, kind: str, folder: Path) -> Path:
    suffix, start, end = (FOREIGN | CAD)[kind]
    copy = folder / f"mesh{suffix}"
    (shutil.copyfile if kind == "MED" else copy_as_utf8)(path, copy)
    if not copy.stat().st_size:
        raise MeshError("The file is empty. Save it again.")
    with copy.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if not re.search(start, content):
            raise MeshError(f"It is cut short, or is not in the {kind} format. Export it again.")
        if not re.search(end, content):
            raise MeshError(
                "It is cut short: the line that ends the format is missing. Copy or export it again."
            )
    return copy

"""Mesh files, read and checked by one process."""

import unicodedata
from pathlib import Path

from meshes.arrays import MeshArrays
from meshes.errors import MeshError
from meshes.formats.gmsh_files import read_geo, read_msh
from meshes.names import did_you_mean
from meshes.preparation.checks import check
from meshes.preparation.elements import Elements, Notes
from meshes.preparation.incidence import Incidence
from meshes.preparation.tidy import tidy


def read_arrays(path: Path, notes: Notes) -> tuple[MeshArrays, Incidence]:
    """The whole mesh of a ``.msh``, ``.geo`` or ``.xdmf`` file."""
    try:
        arrays, incidence = tidy(_read(_existing(path), notes), notes)
        check(arrays, incidence, notes)
    except MeshError as error:
        raise MeshError(f"Cannot use the mesh '{path}'. {error}") from None
    except OSError as error:
        raise MeshError(f"Cannot read the mesh '{path}': {error}.") from None
    return arrays, incidence


def _read(path: Path, notes: Notes) -> Elements:
    suffix = path.suffix.lower()
    if suffix not in (".msh", ".geo", ".xdmf", ".xmf"):
        raise MeshError("Its name must end in .msh, .geo or .xdmf. gmsh or meshio can convert other formats.")
    if not path.stat().st_size:
        raise MeshError("The file is empty. Save it again.")
    if suffix == ".msh":
        return read_msh(path, notes)
    if suffix == ".geo":
        return read_geo(path, notes)
    from meshes.formats.xdmf_files import read_xdmf  # Only this format needs HDF5.

    return read_xdmf(path, notes)


def _existing(path: Path) -> Path:
    found = _as_stored(path)
    if found.is_file():
        return found
    if found.is_dir():
        raise MeshError("It is a folder. Give the file in it.")
    hint = did_you_mean(path.name, (file.name for file in found.parent.glob("*")), likeness=0.75)
    raise MeshError("There is no such file." + (hint or " A case file's paths start from its own folder."))


def _as_stored(path: Path) -> Path:
    """The path with its accents composed or not, as on the disk: macOS and other systems differ in that."""
    if path.exists() or path.parent == path:
        return path
    folder = _as_stored(path.parent)
    names = (path.name, unicodedata.normalize("NFC", path.name), unicodedata.normalize("NFD", path.name))
    return next((folder / name for name in names if (folder / name).exists()), folder / path.name)

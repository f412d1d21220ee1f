"""Mesh files, read and checked by one process or, if they are XDMF, in slices by all."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from mpi4py import MPI

from meshes.arrays import MeshArrays
from meshes.collective import on_root
from meshes.errors import MeshError, UnsliceableError
from meshes.formats.attributes import regions_from_field
from meshes.formats.damage import damage_reported
from meshes.formats.fenics.dolfin_files import read_dolfin
from meshes.formats.options import DEFAULTS, Options
from meshes.formats.structural.abaqus_files import read_abaqus
from meshes.formats.structural.exodus_files import read_exodus
from meshes.formats.structural.nastran_files import read_nastran
from meshes.formats.structural.unv_files import read_unv
from meshes.formats.via_gmsh.foreign_files import CAD, FOREIGN, read_cad, read_foreign
from meshes.formats.via_gmsh.gmsh_files import read_geo, read_msh
from meshes.formats.vtk import read_vtk
from meshes.names import did_you_mean
from meshes.preparation.checks import check, check_cells
from meshes.preparation.elements import Elements, Notes
from meshes.preparation.incidence import Incidence
from meshes.preparation.tidy import tidy

_FORMATS = {
    "msh": (".msh",), "geo": (".geo",), "XDMF": (".xdmf", ".xmf"), "MED": (".med", ".rmed", ".mmed"),
    "UNV": (".unv",), "Abaqus": (".inp",), "Nastran": (".bdf", ".nas"), "Medit": (".mesh",), "VTK": (".vtk",),
    "VTU": (".vtu",), "Exodus": (".e", ".exo", ".ex2", ".g", ".gen"), "DOLFIN XML": (".xml", ".xml.gz"),
    "STEP": (".step", ".stp"), "BREP": (".brep", ".brp"),
}  # fmt: skip


def read_arrays(path: Path, notes: Notes, options: Options = DEFAULTS) -> tuple[MeshArrays, Incidence]:
    """The whole mesh of a file in any of the formats."""
    with faults_of(path):
        arrays, incidence = tidy(_with_groups(existing(path), notes, options, MPI.COMM_SELF), notes)
        check(arrays, incidence, notes)
    return arrays, incidence


def read_slices(
    comm: MPI.Intracomm, path: Path, notes: Notes, options: Options
) -> tuple[MeshArrays, Incidence]:
    """This rank's share of ``read_arrays``, whose contacts are yet to be checked. Collective."""
    with faults_of(path):
        arrays, incidence = tidy(
            _with_groups(on_root(comm, lambda: existing(path)), notes, options, comm), notes
        )
        check_cells(incidence, notes)
    return arrays, incidence


@contextmanager
def faults_of(path: Path) -> Iterator[None]:
    """Name the mesh file in the block's errors."""
    try:
        yield
    except MeshError as error:
        raise MeshError(f"Cannot use the mesh '{path}'. {error}") from None
    except OSError as error:
        raise MeshError(f"Cannot read the mesh '{path}': {error}.") from None


def format_of(path: Path) -> str | None:
    """The name of the mesh format that a file's suffix stands for."""
    return next((name for name, suffixes in _FORMATS.items() if path.name.lower().endswith(suffixes)), None)


def read_elements(
    path: Path, notes: Notes, options: Options = DEFAULTS, comm: MPI.Intracomm = MPI.COMM_SELF
) -> Elements:
    """What one file holds, unchecked. Collective."""
    kind = format_of(path)
    if kind is None:
        *others, last = (suffixes[0] for suffixes in _FORMATS.values())
        raise MeshError(
            f"Its name must end in {', '.join(others)} or {last}. gmsh can convert other formats."
        )
    if options.mesh_size is not None and kind not in CAD:
        raise MeshError("'mesh_size' applies to STEP and BREP files. Remove it; 'refine' makes a mesh finer.")
    if comm.size > 1 and kind != "XDMF":
        raise UnsliceableError(f"'{path.name}' is not an XDMF file")
    if not on_root(comm, lambda: path.stat().st_size):
        raise MeshError("The file is empty. Save it again.")
    if kind in ("msh", "geo"):
        return read_msh(path, notes) if kind == "msh" else read_geo(path, notes)
    if kind in CAD:
        return read_cad(path, kind, notes, options.mesh_size)
    if kind in FOREIGN:
        return read_foreign(path, kind, notes)
    with damage_reported(path):
        return _parse(path, kind, notes, options, comm)


def existing(path: Path) -> Path:
    """The file as it is stored. The error does not repeat its name."""
    found = _as_stored(path)
    if found.is_file():
        return found
    if found.is_dir():
        raise MeshError("It is a folder. Give the file in it.")
    hint = did_you_mean(path.name, (file.name for file in found.parent.glob("*")), likeness=0.75)
    raise MeshError("There is no such file." + (hint or " A case file's paths start from its own folder."))


def _parse(path: Path, kind: str, notes: Notes, options: Options, comm: MPI.Intracomm) -> Elements:
    if kind == "XDMF":
        from meshes.formats.fenics.xdmf_files import read_xdmf  # Only XDMF needs HDF5 at once.

        return read_xdmf(path, notes, options, comm)
    if kind == "DOLFIN XML":
        return read_dolfin(path, notes, options.facets and _facet_file(options.facets))
    if kind in ("VTK", "VTU"):
        return read_vtk(path, notes, options)
    return {"Abaqus": read_abaqus, "Exodus": read_exodus, "Nastran": read_nastran, "UNV": read_unv}[kind](
        path
    )


def _with_groups(path: Path, notes: Notes, options: Options, comm: MPI.Intracomm) -> Elements:
    elements, kind = read_elements(path, notes, options, comm), format_of(path)
    notes.fields = list(elements.fields)
    if not comm.allreduce(len(elements.points)) and kind == "XDMF":
        raise MeshError("It holds tags but no points. Give it as 'facets', and the mesh itself as 'mesh'.")
    if options.region_field is not None:
        with damage_reported(path):
            elements = regions_from_field(elements, options.region_field)
    if elements.dim < 2 or kind == "DOLFIN XML" or not (options.facets or kind == "XDMF"):
        return elements
    from meshes.formats.facet_files import all_are_sides, with_facets, with_partner

    if options.facets is None:
        return with_partner(elements, path, notes)
    file = on_root(comm, partial(_facet_file, options.facets))
    elements = with_facets(elements, read_elements(file, Notes(), comm=comm), file.name)
    if not all_are_sides(elements):
        raise MeshError(f"The facets of '{file.name}' are not sides of its cells. Write both from one mesh.")
    return elements


def _facet_file(path: Path) -> Path:
    try:
        return existing(path)
    except MeshError as error:
        raise MeshError(f"Its 'facets' are to come from '{path}'. {error}") from None


def _as_stored(path: Path) -> Path:
    """The path with its accents composed or not, as on the disk: macOS and other systems differ in that."""
    if path.exists() or path.parent == path:
        return path
    folder = _as_stored(path.parent)
    names = (path.name, unicodedata.normalize("NFC", path.name), unicodedata.normalize("NFD", path.name))
    return next((folder / name for name in names if (folder / name).exists()), folder / path.name)

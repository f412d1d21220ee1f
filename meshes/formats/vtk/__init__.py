"""VTK's unstructured grids, in its XML and its legacy format."""

from pathlib import Path

from meshes.formats.options import Options
from meshes.formats.vtk.grid import elements_of
from meshes.formats.vtk.legacy_format import read_legacy
from meshes.formats.vtk.xml_format import read_xml
from meshes.preparation.elements import Elements, Notes


def read_vtk(path: Path, notes: Notes, options: Options) -> Elements:
    """Read a ``.vtu`` or a ``.vtk`` file."""
    return elements_of(read_xml(path) if path.suffix.lower() == ".vtu" else read_legacy(path), notes, options)

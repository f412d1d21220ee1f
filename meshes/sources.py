"""Domains from built-in geometries and from files."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from meshes.arrays import MeshArrays
from meshes.builtin.catalogue import Geometry
from meshes.builtin.grids import grid_arrays
from meshes.collective import shared_errors
from meshes.distribute import distribute
from meshes.domain import Domain
from meshes.errors import MeshError, UnsliceableError
from meshes.formats.files import format_of, read_arrays
from meshes.formats.options import DEFAULTS, Options
from meshes.formats.via_gmsh.gmsh_files import read_geo
from meshes.preparation.elements import Notes
from meshes.preparation.tidy import tidy
from meshes.sliced_reading import read_in_slices

logger = logging.getLogger(__name__)


def generate(comm: MPI.Intracomm, geometry: Geometry, *, scale: float = 1.0) -> Domain:
    """Mesh a built-in geometry, and multiply its coordinates by ``scale``. Collective."""
    geometry.check_size()
    if geometry.name != "step" and geometry.cells_along < 1:
        logger.warning(
            "n = %d counts cells per unit length, so this small geometry is only one cell long. "
            "Raise 'n', or give 'size' in units near 1 and shrink it with 'scale'.",
            geometry.n,
        )
    if geometry.structured:
        arrays = grid_arrays(comm, geometry)
        return distribute(comm, replace(arrays, points=scale * arrays.points), partition=False)
    return _from_root(comm, lambda notes: _run_script(geometry, notes), scale)


def read(
    comm: MPI.Intracomm,
    path: Path | str,
    *,
    scale: float = 1.0,
    facets: Path | str | None = None,
    region_field: str | None = None,
    mesh_size: float | None = None,
) -> Domain:
    """Read a mesh file, and multiply its coordinates by ``scale``. The options are case keys. Collective."""
    return read_with(comm, path, Options.given(facets, region_field, mesh_size), scale)


def read_with(comm: MPI.Intracomm, path: Path | str, options: Options, scale: float) -> Domain:
    """As ``read``."""
    if comm.size > 1 and format_of(Path(path)) == "XDMF":
        notes = Notes()
        try:
            domain = read_in_slices(comm, Path(path), notes, options, scale)
        except UnsliceableError as reason:
            logger.info("One rank reads the whole mesh, because %s.", reason)
        else:
            _log(notes.entries)
            return domain
    return _from_root(comm, lambda notes: read_arrays(Path(path), notes, options)[0], scale)


def digest_of(path: Path | str, options: Options = DEFAULTS) -> str:
    """The ``digest`` that ``read`` would give the file now. Runs on one process.

    It is that of the mesh, not of the file's bytes, so it follows included scripts and data files too.
    """
    return read_arrays(Path(path), Notes(), options)[0].digest()


def _run_script(geometry: Geometry, notes: Notes) -> MeshArrays:
    script = Path(__file__).parent / "geometries" / f"{geometry.name}.geo"
    numbers = {"dim": geometry.dim, "n": geometry.n} | {f"size_{i}": x for i, x in enumerate(geometry.size)}
    try:
        return tidy(read_geo(script, notes, numbers), notes)[0]
    except (MeshError, OSError) as error:
        raise MeshError(f"Cannot mesh the geometry '{geometry.name}'. {error}") from None


def _from_root(comm: MPI.Intracomm, make: Callable[[Notes], MeshArrays], scale: float) -> Domain:
    """Make the whole mesh on rank 0, so that it does not depend on the number of ranks, and deal it out."""
    notes = Notes()
    with shared_errors(comm):
        whole = make(notes) if comm.rank == 0 else None
    nothing, digest, entries = comm.bcast((whole.emptied(), whole.digest(), notes.entries) if whole else None)
    _log(entries)
    arrays = whole or nothing
    domain = distribute(comm, replace(arrays, points=scale * arrays.points), partition=True)
    return replace(domain, digest=digest)


def _log(entries: list[tuple[int, str]]) -> None:
    for level, text in entries:
        logger.log(level, "%s", text)

"""The domain that a case asks for."""

from mpi4py import MPI

from meshes.builtin.catalogue import check_cells
from meshes.domain import Domain
from meshes.refinement import refine
from meshes.sources import generate, read_with
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.memory import available_bytes
from problems.toolkit.case.settings import Settings
from problems.toolkit.fem.inputs import mesh_options, with_data
from problems.toolkit.fem.lines import locate_lines
from problems.toolkit.fem.places import with_places

_BYTES_PER_CELL = 380
"""The peak while a mesh is built, in 2D and in 3D."""


def load_domain(settings: Settings, context: Context) -> Domain:
    """Read or generate the case's mesh, scale and refine it, and add its data and groups. Collective."""
    with context.stage("mesh"):
        domain = coarse_domain(settings, context)
        for _ in range(settings.refine):
            domain = refine(domain)
        domain = furnish(domain, settings, context)
        locate_lines(domain.mesh, settings.lines)  # so that a misplaced one is found before the solve
        return domain


def coarse_domain(settings: Settings, context: Context) -> Domain:
    """The case's mesh as it is read or generated, and scaled. Collective."""
    if settings.mesh is not None:
        domain = read_with(context.comm, settings.mesh, mesh_options(settings), settings.scale)
        context.meshes[str(settings.mesh)] = domain.digest
        if settings.dim not in (None, domain.dim):
            raise CaseError(f"'dim' is {settings.dim}, but the mesh is {domain.dim}D. Remove 'dim'.")
        cells = domain.mesh.topology.index_map(domain.dim).size_global
        check_cells(cells, domain.dim, settings.refine)
        _check_memory(cells * 2 ** (domain.dim * settings.refine), context.comm, "'refine'")
    elif geometry := settings.built_in_geometry():
        cells = geometry.cells * 2 ** (geometry.dim * settings.refine)
        _check_memory(cells, context.comm, "'n' or 'refine'" if settings.refine else "'n'")
        domain = generate(context.comm, geometry, scale=settings.scale)
    else:
        raise CaseError("The case has no mesh. Give a file as 'mesh', or a built-in 'geometry'.")
    return domain


def furnish(domain: Domain, settings: Settings, context: Context) -> Domain:
    """The domain with the case's ``[data]``, and the groups that it makes with ``where``. Collective."""
    with context.stage("mesh"):
        return with_places(with_data(domain, settings, context), settings)


def _check_memory(cells: float, comm: MPI.Intracomm, keys: str) -> None:
    needed, available = _BYTES_PER_CELL * cells, available_bytes(comm)
    if needed > available:
        raise CaseError(
            f"The mesh alone, of about {cells:.1e} cells, needs {needed / 1e9:.1f} GB of memory, and "
            f"{available / 1e9:.1f} GB are free. Lower {keys}, or run on more machines."
        )

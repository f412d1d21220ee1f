"""The files that a case reads: how its mesh is read, its data, and digests that tell when they change."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from meshes.collective import on_root
from meshes.data.voxels import Voxels
from meshes.domain import Domain
from meshes.errors import MeshError
from meshes.formats.options import Options
from meshes.selection import midpoints
from meshes.sources import digest_of
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.settings import Settings

if TYPE_CHECKING:
    from meshes.data.files import DataFile

_logger = logging.getLogger(__name__)


def mesh_options(settings: Settings) -> Options:
    """How the case's mesh file is read."""
    fields = (table.field for table in settings.data.values() if table.file in (None, settings.mesh))
    return Options(
        facets=settings.facets,
        region_field=settings.region_field,
        mesh_size=settings.mesh_size,
        data_fields=tuple(filter(None, fields)),
        numbers_regions=any(name.strip().isdigit() for name in getattr(settings, "regions", ())),
    )


def with_data(domain: Domain, settings: Settings, context: Context) -> Domain:
    """The domain with the case's data, which rank 0 reads, added to any that it has. Collective."""
    if not settings.data:
        return domain
    data, bounds = dict(domain.data), domain.bounds
    for name, file in _data_files(settings):
        try:
            data[name] = source = on_root(domain.comm, partial(file.read, bounds, _meshed(settings).scale))
            context.meshes[_data_key(file)] = on_root(domain.comm, file.digest)
        except MeshError as error:
            raise CaseError(f"data.{name}: {error}") from None
        if isinstance(source, Voxels):
            _warn_of_lost_detail(name, source, domain)
            if file.extent is None and source.seems_transposed:
                _logger.warning(
                    "data.%s has the shape %s, whose reverse would fit the mesh. Voxels are indexed with x "
                    "first: transpose the array or, if it is meant so, give its 'extent'.",
                    name, source.values.shape,
                )  # fmt: skip
    return replace(domain, data=data)


def digests(settings: Settings, of_mesh: Callable[[Path, Options], str] = digest_of) -> dict[str, str]:
    """What a run of the case would leave in ``Context.meshes`` now. Runs on one process."""
    found = (
        {} if settings.mesh is None else {str(settings.mesh): of_mesh(settings.mesh, mesh_options(settings))}
    )
    for inner in _inner_cases(settings):
        found |= digests(inner, of_mesh)
    return found | {_data_key(file): file.digest() for _, file in _data_files(settings)}


def _inner_cases(settings: Settings) -> Iterator[Settings]:
    return (value for _, value in settings if isinstance(value, Settings))


def _meshed(settings: Settings) -> Settings:
    """The case that supplies the mesh: this one, or the flow inside it."""
    return next(_inner_cases(settings), settings)


def _data_files(settings: Settings) -> Iterator[tuple[str, "DataFile"]]:
    for name, table in settings.data.items():
        from meshes.data.files import DataFile  # Most cases have no data.

        file = table.file or _meshed(settings).mesh
        if file is None:
            raise CaseError(f"data.{name} names a field, but a built-in geometry has none. Give it a 'file'.")
        yield name, DataFile(file=file, **table.model_dump(exclude={"file"}))


def _data_key(file: "DataFile") -> str:
    """The mesh file itself may hold data, and has a digest of another kind."""
    return f"{file.file} (data)"


def _warn_of_lost_detail(name: str, voxels: Voxels, domain: Domain) -> None:
    """Warn if the cells' midpoints miss a whole layer of the voxels, or are fewer than their details."""
    cells = np.arange(domain.mesh.topology.index_map(domain.dim).size_local, dtype=np.int32)
    indices, covered = voxels.indices(midpoints(domain, domain.dim, cells))
    count = domain.comm.allreduce(int(covered.sum()))
    details, missed = 1, False
    for layers, along in zip(voxels.layers(), indices[covered].T, strict=True):
        hit = np.bincount(layers[along], minlength=layers[-1] + 1) > 0
        domain.comm.Allreduce(MPI.IN_PLACE, hit, op=MPI.LOR)
        within = np.trim_zeros(hit)
        details, missed = details * len(within), missed or not within.all()
    if missed or details > count:
        _logger.warning(
            "data.%s has detail that the mesh misses: each cell takes the one voxel at its midpoint, and a "
            "voxel measures %s. Use cells of that size, by 'n' or 'refine'.",
            name, " x ".join(f"{side:.3g}" for side in voxels.sides),
        )  # fmt: skip

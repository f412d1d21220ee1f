"""A file of data, read by one process with the reader that its suffix calls for."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshes.data.fields import read_field
from meshes.data.points import Points, read_points
from meshes.data.source import Array, Source
from meshes.data.voxel_files import TIFF_SUFFIXES, read_npy, read_tiff, tiff_files
from meshes.data.voxels import Voxels
from meshes.errors import MeshError
from meshes.formats.damage import damage_reported
from meshes.formats.files import existing, format_of

_KEYS = {
    "voxels": ("extent", "component"),
    "points": ("extent", "column", "scale"),
    "a mesh": ("field", "component", "scale"),
}


@dataclass(frozen=True, kw_only=True)
class DataFile:
    """The keys of a ``[data]`` table. ``extent`` has a lower and an upper end for each axis."""

    file: Path
    field: str | None = None
    column: str | None = None
    component: int | None = None
    extent: tuple[tuple[float, float], ...] | None = None
    scale: float | None = None

    def read(self, bounds: Array, mesh_scale: float) -> Source:
        """The data for a mesh with these ``bounds``, which the case has scaled by ``mesh_scale``."""
        try:
            return self._read(self.file if self.file.is_dir() else existing(self.file), bounds, mesh_scale)
        except MeshError as error:
            raise MeshError(f"Cannot use '{self.file}'. {error}") from None
        except OSError as error:
            raise MeshError(f"Cannot read '{self.file}': {error}.") from None

    def digest(self) -> str:
        """A short text that changes with the bytes of the file, and of those that it stands for."""
        files = tiff_files(self.file) if self.file.is_dir() else [existing(self.file)]
        if format_of(self.file) == "XDMF":
            from meshes.formats.fenics.xdmf_files import heavy_files

            with damage_reported(self.file):
                files += heavy_files(files[0])
        digest = hashlib.sha256()
        for path in files:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()[:16]

    def _read(self, path: Path, bounds: Array, mesh_scale: float) -> Source:
        kind, dim = _kind(path), bounds.shape[1]
        for key in ("field", "column", "component", "extent", "scale"):
            if getattr(self, key) is not None and key not in _KEYS[kind]:
                raise MeshError(f"It holds {kind}, so its keys are {', '.join(_KEYS[kind])}. Remove '{key}'.")
        if self.extent is not None and len(self.extent) != dim:
            raise MeshError(
                f"Its 'extent' has {len(self.extent)} ranges, but the mesh is {dim}D. Give {dim}."
            )
        extent = None if self.extent is None else np.transpose(self.extent)
        if kind == "voxels":
            values = read_npy(path) if path.suffix.lower() == ".npy" else read_tiff(path)
            return Voxels(values, bounds if extent is None else extent, self.component)
        if kind == "points":
            x, values = read_points(path, dim, self.column)
            points = Points(x * (self.scale or 1.0), values, extent)
            if extent is None:
                points.check_unit(bounds)
            return points
        return read_field(path, self.field, self.component, dim, self.scale or mesh_scale)


def _kind(path: Path) -> str:
    if path.is_dir() or path.suffix.lower() in (".npy", *TIFF_SUFFIXES):
        return "voxels"
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat"):
        return "points"
    if format_of(path):
        return "a mesh"
    raise MeshError(
        "Its name must end in .npy or .tif for voxels, in .csv for points, or as a mesh file's does."
    )

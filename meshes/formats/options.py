"""What a case may say about how its mesh file is read."""

from dataclasses import dataclass
from pathlib import Path

from meshes.errors import MeshError


@dataclass(frozen=True, kw_only=True)
class Options:
    """``facets``, ``region_field`` and ``mesh_size`` are the case keys of those names.

    ``not_regions`` names cell fields that hold data, and are not taken for regions even if they are whole.
    """

    facets: Path | None = None
    region_field: str | None = None
    mesh_size: float | None = None
    not_regions: tuple[str, ...] = ()

    @classmethod
    def given(cls, facets: Path | str | None, region_field: str | None, mesh_size: float | None) -> "Options":
        """From the arguments of a public function."""
        if mesh_size is not None and not mesh_size > 0:
            raise MeshError(f"'mesh_size' must be positive, not {mesh_size:g}.")
        return cls(facets=Path(facets) if facets else None, region_field=region_field, mesh_size=mesh_size)


DEFAULTS = Options()

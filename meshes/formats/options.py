"""What a case may say about how its mesh file is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from meshes.errors import MeshError
from meshes.names import fold


@dataclass(frozen=True, kw_only=True)
class Options:
    """``facets``, ``region_field`` and ``mesh_size`` are the case keys of those names.

    A cell field among ``data_fields`` is taken for tags only if the case ``numbers_regions``, and then last.
    """

    facets: Path | None = None
    region_field: str | None = None
    mesh_size: float | None = None
    data_fields: tuple[str, ...] = ()
    numbers_regions: bool = False

    def possible_tags(self, names: Sequence[str]) -> list[str]:
        """Those of some fields that may hold tags, in their order."""
        data = [name for name in names if fold(name) in map(fold, self.data_fields)]
        return [name for name in names if name not in data] + (data if self.numbers_regions else [])

    @classmethod
    def given(cls, facets: Path | str | None, region_field: str | None, mesh_size: float | None) -> "Options":
        """From the arguments of a public function."""
        if mesh_size is not None and not mesh_size > 0:
            raise MeshError(f"'mesh_size' must be positive, not {mesh_size:g}.")
        return cls(facets=Path(facets) if facets else None, region_field=region_field, mesh_size=mesh_size)


DEFAULTS = Options()

"""The built-in geometries: their options, their defaults and their size. Imports no numerical library."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from meshes.errors import MeshError
from meshes.names import did_you_mean

MAX_CELLS = 1_000_000_000
"""A mesh with more cells has more unknowns than 32-bit indices can count."""

MAX_GMSH_CELLS = 50_000_000
"""gmsh meshes on one core, in one process's memory."""

type Size = tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class _Entry:
    """``n`` and ``size`` hold the defaults by dimension; ``volume`` is in the length that n divides.

    That length is 1, or the entry ``unit`` of the size. ``needs`` holds what a size must satisfy, in words.
    """

    n: Mapping[int, int]
    size: Mapping[int, Size]
    size_means: str = ""
    volume: Callable[[Size, int], float]
    grid: bool = False
    gmsh: bool = False
    unit: int | None = None
    needs: Mapping[str, Callable[[Size], bool]] = field(default_factory=dict)


_UNIT = {2: (1.0, 1.0), 3: (1.0, 1.0, 1.0)}

_ENTRIES = {
    "box": _Entry(
        n={2: 32, 3: 8}, size=_UNIT, size_means="one length for each axis", grid=True,
        volume=lambda size, dim: math.prod(size),
    ),
    "crossed_box": _Entry(
        n={2: 32}, size=_UNIT, size_means="one length for each axis", grid=True,
        volume=lambda size, dim: 2 * math.prod(size),
    ),
    "strip": _Entry(
        n={2: 60, 3: 12}, size={2: (1.0, 0.2), 3: (1.0, 0.2, 0.2)}, size_means="one length for each axis",
        grid=True, unit=-1, volume=lambda size, dim: math.prod(side / size[-1] for side in size),
    ),
    "inclusion": _Entry(n={2: 32, 3: 8}, size={}, grid=True, gmsh=True, volume=lambda size, dim: 1.0),
    "channel": _Entry(
        n={2: 16, 3: 4}, size={2: (2.0, 0.5, 1.0), 3: (2.0, 0.5, 1.0, 1.0)},
        size_means="length, bed depth, fluid height and, in 3D, width", grid=True, gmsh=True,
        volume=lambda size, dim: size[0] * (size[1] + size[2]) * math.prod(size[3:]),
    ),
    "filter": _Entry(n={2: 32, 3: 8}, size={}, gmsh=True, volume=lambda size, dim: 2.4 if dim == 2 else 0.6),
    "step": _Entry(
        n={2: 16}, size={2: (5.0,)}, size_means="the length after the step", gmsh=True,
        volume=lambda size, dim: 1 + 2 * size[0],
    ),
    "cylinder": _Entry(n={2: 32}, size={}, gmsh=True, volume=lambda size, dim: 1.8),
    "spacer": _Entry(
        n={2: 8, 3: 3}, size={2: (14e-3, 1e-3, 0.5e-3, 0.25e-3), 3: (14e-3, 1e-3, 0.5e-3, 0.25e-3, 3e-3)},
        size_means="length, height, filament diameter, membrane thickness and, in 3D, width", gmsh=True,
        unit=1, volume=lambda size, dim: math.prod((size[0], size[1] + size[3], *size[4:])) / size[1] ** dim,
        needs={
            "filaments of 0.01 to 0.95 of the height": lambda size: 0.01 <= size[2] / size[1] <= 0.95,
            "a membrane and a width of at least 0.01 heights": lambda size: min(size[3:]) >= 0.01 * size[1],
            "a length of at least 8 filament diameters": lambda size: size[0] >= 8 * size[2],
        },
    ),
    "feed_channel": _Entry(
        n={2: 10}, size={2: (12e-3, 1e-3, 0.5e-3)}, size_means="length, height and filament diameter",
        gmsh=True, unit=1, volume=lambda size, dim: 2.4 * size[0] / size[1],
        needs={
            "filaments of 0.01 to 0.9 of the height": lambda size: 0.01 <= size[2] / size[1] <= 0.9,
            "a length of at least 8 filament diameters": lambda size: size[0] >= 8 * size[2],
        },
    ),
    "fibre_in_shell": _Entry(
        n={2: 8}, size={2: (0.24, 100e-6, 170e-6)}, size_means="length, fibre radius and shell radius",
        gmsh=True, unit=0, volume=lambda size, dim: 16.0,
        needs={"a shell of at least 1.01 fibre radii": lambda size: size[2] >= 1.01 * size[1]},
    ),
    "ripples": _Entry(
        n={2: 8}, size={2: (1.0, 0.1, 0.15, 0.2, 0.02)},
        size_means="length, water depth, bed depth, ripple length and ripple height", gmsh=True,
        unit=1, volume=lambda size, dim: size[0] * (1.8 * size[1] + 0.5 * size[2]) / size[1] ** 2,
        needs={
            "a length of at least 3 ripples": lambda size: size[0] / size[3] >= 3 - 1e-9,
            "a bed and a ripple length of at least 0.01 depths": lambda size: min(size[2:4]) >= size[1] / 100,
            "ripples of at most 0.9 of the water depth": lambda size: size[4] <= 0.9 * size[1],
            "ripples at most half as high as long": lambda size: size[4] <= 0.5 * size[3],
        },
    ),
    "artery": _Entry(
        n={2: 6, 3: 2}, size=dict.fromkeys((2, 3), (40e-3, 2e-3, 0.5e-3, 1.4e-3, 8e-3)),
        size_means="length, lumen radius, wall thickness, throat radius and stenosis length", gmsh=True,
        unit=1, volume=lambda size, dim: size[0] / size[1] * (1.2 if dim == 2 else 5)
        * (1 + size[2] / size[1]) ** (dim - 1),
        needs={
            "a wall of at least 0.01 of the lumen's radius": lambda size: size[2] >= 0.01 * size[1],
            "a throat of 0.1 to 1 of the lumen's radius": lambda size: 0.1 <= size[3] / size[1] <= 1,
            "a stenosis of at most 0.9 of the length": lambda size: size[4] <= 0.9 * size[0],
            "a stenosis at least as long as the lumen's radius": lambda size: size[4] >= size[1],
        },
    ),
    "crossflow": _Entry(
        n={2: 24}, size={2: (0.1, 1e-3, 0.1e-3, 0.5e-3)}, gmsh=True, unit=1, volume=lambda size, dim: 4.5,
        size_means="length, channel height, membrane thickness and support thickness",
        needs={"no size below 1e-4 of the channel's height": lambda size: min(size) >= 1e-4 * size[1]},
    ),
    "gas_channel": _Entry(
        n={3: 8}, size={3: (30e-3, 1e-3, 1e-3, 1e-3, 0.2e-3)}, gmsh=True, unit=1,
        size_means="length, channel height, channel width, rib width and layer thickness",
        volume=lambda size, dim: 2.4 * (size[2] * size[1] + (size[2] + size[3]) * size[4]) / size[1] ** 2,
        needs={"no size below 0.01 of the channels' height": lambda size: min(size) >= 0.01 * size[1]},
    ),
    "fibre": _Entry(
        n={3: 5}, size={3: (50e-3, 0.1e-3, 0.04e-3)}, gmsh=True, unit=1,
        size_means="length, lumen radius and wall thickness",
        volume=lambda size, dim: 5.7 * (1 + size[2] / size[1]) ** 2,
        needs={"a wall of at least 0.01 of the lumen's radius": lambda size: size[2] >= 0.01 * size[1]},
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Geometry:
    """A built-in geometry with every option filled in. Make one with ``Geometry.named``."""

    name: str
    dim: int
    n: int
    size: Size
    structured: bool

    @classmethod
    def named(
        cls,
        name: str,
        *,
        dim: int | None = None,
        n: int | None = None,
        size: Size | None = None,
        structured: bool = False,
    ) -> "Geometry":
        """Check the options, and take the geometry's defaults for those left out."""
        if name not in _ENTRIES:
            hint = did_you_mean(name, _ENTRIES)
            raise MeshError(
                f"There is no built-in geometry '{name}'.{hint} Choose from {', '.join(_ENTRIES)}, "
                "or give a file as 'mesh'."
            )
        entry = _ENTRIES[name]
        if dim is None:
            dim = next((d for d in entry.n if size and len(entry.size.get(d, ())) == len(size)), min(entry.n))
        if dim not in entry.n:
            raise MeshError(f"The geometry '{name}' does not exist in {dim}D. Use dim = {min(entry.n)}.")
        if structured and not entry.grid:
            raise MeshError(f"The geometry '{name}' has no uniform grid. Remove 'structured'.")
        if n is not None and not 1 <= n <= MAX_CELLS:
            raise MeshError(f"'n' must lie between 1 and {MAX_CELLS:,}.")
        return cls(name, dim, n or entry.n[dim], _size(name, dim, size), structured or not entry.gmsh)

    @property
    def has_grid(self) -> bool:
        """Whether it can be ``structured``."""
        return _ENTRIES[self.name].grid

    @property
    def cells(self) -> float:
        """An estimate of the number of cells."""
        per_cube = {2: 2, 3: 6} if self.structured else {2: 2.5, 3: 5}
        volume = _ENTRIES[self.name].volume(self.size, self.dim)
        return per_cube[self.dim] * max(self.cells_along, volume * self.n**self.dim)

    @property
    def cells_along(self) -> float:
        """How many cells lie along the longest side."""
        unit = _ENTRIES[self.name].unit
        return self.n * max(self.size, default=1.0) / (1.0 if unit is None else self.size[unit])

    def check_size(self, refine: int = 0) -> None:
        """Refuse a mesh that is past the limits, before anything is built."""
        if not self.structured and MAX_GMSH_CELLS < self.cells <= MAX_CELLS:
            raise MeshError(
                f"n = {self.n} asks gmsh for about {self.cells:.1e} cells; the limit is "
                f"{MAX_GMSH_CELLS:.0e}. Lower 'n'; 'refine' then makes the mesh finer on all ranks."
            )
        check_cells(self.cells, self.dim, refine, lower="'n' or 'refine'" if refine else "'n'")


def check_cells(cells: float, dim: int, refine: int, *, lower: str = "'refine'") -> None:
    """Refuse a mesh that has more than ``MAX_CELLS`` cells once it is refined."""
    refined = cells * 2.0 ** (dim * min(refine, 64))
    if refined > MAX_CELLS:
        count = f"about {refined:.1e}" if refined < 1e30 else "over 1e+30"
        raise MeshError(f"The mesh would have {count} cells; the limit is {MAX_CELLS:.0e}. Lower {lower}.")


def _size(name: str, dim: int, size: Size | None) -> Size:
    entry = _ENTRIES[name]
    default = entry.size.get(dim, ())
    if size is None:
        return default
    if not default:
        raise MeshError(f"The geometry '{name}' has a fixed shape. Remove 'size'; 'scale' makes it larger.")
    if not all(0 < side < math.inf for side in size):
        raise MeshError("Every entry of 'size' must be positive.")
    if dim == 3 and len(size) == len(entry.size.get(2, ())) < len(default):
        # A plane case run with dim = 3: a channel gets its default width, a box is as deep as it is high.
        width = default[-1] * (1.0 if entry.unit is None else size[entry.unit] / default[entry.unit])
        size = (*size, width if entry.gmsh else size[-1])
    if len(size) != len(default):
        raise MeshError(
            f"'size' of the {dim}D geometry '{name}' needs {len(default)} numbers ({entry.size_means}), "
            f"not {len(size)}."
        )
    for need, holds in entry.needs.items():
        if not holds(size):
            raise MeshError(f"The geometry '{name}' needs {need}. Its 'size' is {entry.size_means}.")
    return tuple(size)

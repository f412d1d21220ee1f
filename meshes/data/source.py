"""What every kind of data offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError

type Array = NDArray[np.float64]

ROUNDING = 1e-9
"""Places that differ by less than this fraction of a voxel, a cell or a gap count as one."""


class Source(ABC):
    """One number for each point of space. It depends on the point alone, not on a mesh or a rank.

    ``continuous`` data vary within a cell. Other data give each cell the value at its midpoint.
    """

    continuous = False

    @abstractmethod
    def __call__(self, x: Array) -> tuple[Array, NDArray[np.bool_]]:
        """The values at the points ``x[i]``, and whether the data cover each. Elsewhere they carry on."""

    @abstractmethod
    def reach(self) -> str:
        """Where the data lie and how to move them, for a message."""


def component_of(table: NDArray[Any], component: int | None) -> NDArray[Any]:
    """One entry of the last axis, which may be left unnamed if it has no other."""
    count = table.shape[-1]
    if count > 1 if component is None else component >= count:
        raise MeshError(
            f"It has {count} component(s). Choose one with 'component', from 0 to {count - 1}; each [data] "
            "table is one number at a point."
        )
    return table[..., component or 0]


def require_finite(values: NDArray[Any], place: Callable[[int], str]) -> None:
    """Refuse NaN and infinity. ``place`` describes a value by its flat index."""
    if values.dtype.kind == "f" and (faulty := ~np.isfinite(values)).any():
        first = int(faulty.argmax())
        raise MeshError(
            f"It holds {'NaN' if np.isnan(values.flat[first]) else 'an infinite value'} at {place(first)} "
            f"({faulty.sum():,} such in all). Give every value as a finite number."
        )


def show_box(lower: Array, upper: Array) -> str:
    return " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in zip(lower, upper, strict=True))


def show_point(x: Array) -> str:
    return "(" + ", ".join(f"{c:.6g}" for c in x) + ")"

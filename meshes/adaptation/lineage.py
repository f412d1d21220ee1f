"""Where the cells of one mesh come from in another."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

type Rows = NDArray[Any]

_TAG = 7303


@dataclass(frozen=True, eq=False)
class Lineage:
    """How the owned cells of a refined mesh lie in those of the mesh before it.

    ``corners[c, i]`` are the barycentric coordinates of vertex i of cell c in its ancestor. ``inherit`` takes
    a row for each owned cell of the old mesh, and gives each new cell that of its ancestor. It is collective.
    """

    corners: NDArray[np.float64]
    inherit: Callable[[Rows], Rows]


def sides_within(corners: NDArray[np.float64]) -> NDArray[np.intp]:
    """For each side of each cell with these ``corners``, the side of its ancestor that it lies on, or -1."""
    # It lies on side i if only the vertex opposite to it has any weight on the ancestor's vertex i.
    off = corners != 0
    lies_on = off & (off.sum(axis=1, keepdims=True) == 1)
    return np.where(lies_on.any(axis=2), lies_on.argmax(axis=2), -1)


class Move:
    """Takes rows along with the cells that a rank has ``brought`` to ``distribute``. Collective."""

    def __init__(self, mesh: Mesh, brought: int) -> None:
        comm, count = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local
        ends = np.cumsum(comm.allgather(brought))
        original = np.asarray(mesh.topology.original_cell_index[:count])
        ranks = np.searchsorted(ends, original, side="right").astype(np.int32)
        foreign = ranks != comm.rank
        self._brought = brought
        self._places = np.where(
            foreign, brought + np.cumsum(foreign) - 1, original - ends[comm.rank] + brought
        )
        moved = comm.allreduce(int(foreign.sum()))
        self._map = IndexMap(comm, brought, original[foreign], ranks[foreign], _TAG) if moved else None

    def forward(self, rows: Rows) -> Rows:
        """From the cells as they were brought to the mesh's owned cells."""
        if self._map is None:
            return rows[self._places]
        vector, table = self._buffer(rows)
        table[: self._brought] = rows
        vector.scatter_forward()
        return table[self._places].astype(rows.dtype, copy=False)

    def back(self, rows: Rows) -> Rows:
        """The inverse of ``forward``."""
        if self._map is None:
            return rows[np.argsort(self._places)]
        vector, table = self._buffer(rows)
        table[self._places] = rows
        vector.scatter_reverse(la.InsertMode.add)
        return table[: self._brought].astype(rows.dtype)

    def _buffer(self, rows: Rows) -> tuple[la.Vector, Rows]:
        vector = la.vector(self._map, prod(rows.shape[1:]))
        return vector, vector.array.reshape(-1, *rows.shape[1:])

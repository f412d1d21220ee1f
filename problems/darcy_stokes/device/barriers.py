"""Permeability that changes by orders of magnitude inside a cell.

The usual quadrature would step over a barrier that the mesh does not follow, and let the flow through. So
such cells are found, and get a rule with a thousand points or more.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.interface import neighbours
from problems.darcy_stokes.device.spaces import Array
from problems.flow.boundaries import anywhere
from problems.toolkit.fem.quadrature import cell_rule, map_points

type Cells = NDArray[np.int32]

_CONTRAST, _MISJUDGED = 1e3, 0.1
PIECES = {2: 16, 3: 4}  # along each edge
_POINTS_AT_ONCE = 2**18


def fine_rule(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    return cell_rule(mesh.basix_cell(), degree, PIECES[mesh.topology.dim])


def survey(
    mesh: Mesh, K: Callable[[Cells, Array], Array], cells: Cells, degree: int
) -> tuple[Array, NDArray[np.bool_]]:
    """The mean of 1 / K in each of the cells, and flags for those that need ``fine_rule``. Collective.

    ``K`` takes cells and points in each. ``degree`` is that of the usual rule.
    """

    def measure(cells: Cells, points: Array, weights: Array) -> Array:
        chunks = np.array_split(cells, 1 + cells.size * weights.size // _POINTS_AT_ONCE)
        values = (1 / K(chunk, map_points(mesh, chunk, points)[0]) for chunk in chunks)
        return np.hstack([[v @ weights / weights.sum(), v.max(axis=1) / v.min(axis=1)] for v in values])

    (usual, _), (means, contrasts) = (
        measure(cells, *cell_rule(mesh.basix_cell(), degree, n)) for n in (1, 2)
    )
    pending = (np.abs(means - usual) > _MISJUDGED * np.minimum(means, usual)) & (
        np.maximum(contrasts, usual / means) > 1 / _MISJUDGED
    )
    seen, cut = np.zeros((2, cells.size), bool)
    marks, beyond = la.vector(mesh.topology.index_map(mesh.topology.dim)), neighbours(mesh)[1][cells]
    # A thin barrier that slips between the points of one cell is followed into it from the next.
    while anywhere(mesh, pending):
        means[pending], contrasts = measure(cells[pending], *fine_rule(mesh, degree))
        missed = np.abs(means - usual)[pending] > _MISJUDGED / 10 * means[pending]
        cut[pending], seen[pending] = missed & (contrasts > _CONTRAST), True
        marks.array[cells] = cut
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        pending = ~seen & ((marks.array[cells] > 0) | np.append(marks.array, 0)[beyond].any(axis=1))
    return np.where(cut, means, usual), cut

"""Compartments: the connected pieces of fluid, or of porous material of like permeability.

A flow can differ by twenty orders of magnitude from one to the next, so each has its own level of pressure
and its own scale of error. They come from the mesh and the data, whatever the user's groups.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.interface import neighbours
from meshes.pieces import joined_pieces
from ranks.exchange import union

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]

OUTSIDE = -1

# In decades. A norm of the error loses half the digits of the contrast within a compartment.
_WIDEST, _GAP, _BIN = 6.0, 1.5, 0.25


def bands(comm: MPI.Intracomm, values: Array) -> Indices:
    """Sort positive values into classes of like size, the same on every rank. Collective.

    Classes end where no value lies within a factor of about 30. A run of values that spans more than 1e6 is
    cut evenly. So a rough field stays whole, and a barrier in it does not.
    """
    logarithms = np.log10(values)
    top = comm.allreduce(logarithms.max(initial=-np.inf), op=MPI.MAX)
    bins = np.round((top - logarithms) / _BIN).astype(int)
    used = np.array(sorted(union(comm, np.flatnonzero(np.bincount(bins)).tolist())), int)
    classes, count = np.zeros(used.max(initial=0) + 1, np.int32), 0
    for run in np.split(used, np.flatnonzero(np.diff(used) * _BIN > _GAP) + 1) if used.size else ():
        span = run[-1] - run[0]
        parts = max(1, int(np.ceil(span * _BIN / _WIDEST)))
        classes[run] = count + (run - run[0]) * parts // (span + 1)
        count += parts
    return classes[bins]


class Compartments:
    """The pieces in which cells of one of the ``kinds`` share facets. Collective, as are the methods.

    ``label`` numbers each local cell's piece, ghosts included, up to ``count``. A *face* is a facet that
    bounds a piece, seen from an owned cell: ``faces`` holds (cell, local facet), and ``facets`` the facet.
    It leads from the piece ``inner`` to the cell ``beyond`` in the piece ``outer``; both may be ``OUTSIDE``.
    Facets with finite ``permeances`` part their cells too, and lead nowhere if that is zero.
    """

    def __init__(self, mesh: Mesh, kinds: NDArray[np.integer], permeances: Array | None = None) -> None:
        cells = mesh.topology.index_map(mesh.topology.dim)
        self.mesh, self.comm, self.owned = mesh, mesh.comm, cells.size_local
        facets, others = (table[: self.owned] for table in neighbours(mesh))
        alike = (others != OUTSIDE) & (kinds[others] == kinds[: self.owned, None])
        if permeances is not None:
            alike &= np.isinf(permeances[facets])
            others = np.where(permeances[facets] == 0, OUTSIDE, others)
        self.label, self.count = joined_pieces(cells, np.nonzero(alike)[0], others[alike])
        self.faces: Indices = np.argwhere(~alike).astype(np.int32)
        self.facets: Indices = facets[~alike]
        self.beyond: Indices = others[~alike]
        self.inner = self.label[self.faces[:, 0]]
        self.outer = np.where(self.beyond == OUTSIDE, OUTSIDE, self.label[self.beyond])

    def sum(self, values: Array, labels: NDArray[np.integer] | None = None) -> Array:
        """Each piece's total of values at the owned cells, or at items with these ``labels``."""
        labels = self.label[: self.owned] if labels is None else labels
        total = np.bincount(labels, values[: labels.size], self.count).astype(float)
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def max(self, values: Array, labels: NDArray[np.integer] | None = None) -> Array:
        """The same for the greatest value, which is -inf if there is none."""
        labels = self.label[: self.owned] if labels is None else labels
        greatest = np.full(self.count, -np.inf)
        np.maximum.at(greatest, labels, values[: labels.size])
        self.comm.Allreduce(MPI.IN_PLACE, greatest, op=MPI.MAX)
        return greatest

    def representatives(self, merit: Array) -> NDArray[np.intp]:
        """This rank's share of one cell for each piece: one of high merit, whatever the partition."""
        labels = self.label[: self.owned]
        good = merit[: self.owned] >= 0.437 * self.max(merit)[labels]  # a ratio that no regular grid has
        first = np.where(good, -np.asarray(self.mesh.topology.original_cell_index)[: self.owned], -np.inf)
        return np.flatnonzero(first == self.max(first)[labels])

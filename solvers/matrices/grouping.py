"""Groups of strongly linked items, of a bounded size, that reach across ranks.

A group has one label on all ranks. The label modulo the number of ranks is the group's home, which is the
rank that holds most of it. So no method built on groups needs a partition that respects them.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from ranks.exchange import Route
from ranks.graphs import Parts
from ranks.slices import Slices
from solvers.core.native import loops_beside, pointer
from solvers.matrices.sparse_factors import Elimination, nested_dissection

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]
type Labels = NDArray[np.int64]

_STRONG = 0.25  # as a fraction of an item's heaviest link
_FLAT_SIZE = 16  # times the limit
_FLAT_WORK = 30.0  # operations over the size to the power 3/2. Planes have about 10, and volumes over 40.

_loops = loops_beside(__file__)


def linked_groups(items: IndexMap, links: NDArray[Any], weights: Array, limit: int) -> tuple[Labels, Labels]:
    """Each local item's label, and the size of its group. Collective.

    ``links`` has two rows of local indices, ghosts included. The groups are the connected pieces of that
    graph. A piece of over ``limit`` items is cut, along its lighter links, unless it is flat: a
    piece that factorises as cheaply as a plane mesh may be some times larger.
    """
    comm, owned = items.comm, items.size_local
    inside = (links < owned).all(axis=0)
    pieces, cut = _merged(np.ones(owned, np.int64), links[:, inside], weights[inside], limit, spare=True)
    labels, sizes = np.arange(pieces.max(initial=-1) + 1) * comm.size + comm.rank, np.bincount(pieces)
    if comm.size > 1:
        places = Slices(comm, sizes.size)
        ends = _with_ghosts(items, places.start + pieces)[links[:, ~inside]]
        pairs, which = np.unique(ends, axis=1, return_inverse=True)
        border = places.send(pairs[0], pairs[1], np.bincount(which.ravel(), weights[~inside]))
        _join_across(places, labels, sizes, border, limit, whole=not comm.allreduce(cut, op=MPI.LOR))
    return _with_ghosts(items, labels[pieces]), _with_ghosts(items, sizes[pieces])


def _join_across(
    places: Slices, labels: Labels, sizes: Labels, border: list[NDArray[Any]], limit: int, *, whole: bool
) -> None:
    """Change the labels and sizes of the pieces that meet at a border. Each chain of them goes to one rank.

    ``border`` has the links' own pieces, their global pieces and their weights. ``whole`` says that no piece
    was cut.
    """
    comm, (near, far, weights) = places.comm, border
    homes, met = Parts(places, near, far).homes, np.union1d(near, places.send(far)[0])
    if whole:
        greatest = comm.allreduce(int(sizes[met].max(initial=0)), op=MPI.MAX)
        limit = min(4 * max(limit, greatest), _FLAT_SIZE * limit)
    route = Route(comm, homes[met])
    numbers, names, counts = route.send(places.start + met, labels[met], sizes[met])
    *ends, weights = Route(comm, homes[near]).send(places.start + near, far, weights)
    groups = _merged(counts, np.searchsorted(numbers, ends), weights, limit, spare=False)[0]
    largest, order = np.empty_like(names), np.lexsort((names, counts))
    largest[groups[order]] = names[order]
    labels[met], sizes[met] = route.reply(largest[groups]), route.reply(np.bincount(groups, counts)[groups])


def _with_ghosts(items: IndexMap, values: Labels) -> Labels:
    vector = la.vector(items, dtype=np.int64)
    vector.array[: items.size_local] = values
    vector.scatter_forward()
    return vector.array.copy()


def _merged(
    sizes: Labels, links: NDArray[Any], weights: Array, limit: int, *, spare: bool
) -> tuple[Labels, bool]:
    """Each item's group, counting from 0, and whether a piece was cut. Flat ones are not, with ``spare``."""
    graph = coo_array((weights, tuple(links)), (sizes.size,) * 2)
    pieces = connected_components(graph, directed=False)[1].astype(np.int64)
    totals = np.bincount(pieces, sizes)[pieces]
    large = totals > limit
    if spare and (tried := large & (totals <= _FLAT_SIZE * limit)).any():
        large[tried] = ~_flat(graph.tocsr()[tried][:, tried], pieces[tried])
    if large.any():
        pieces[large] = pieces.max() + 1 + _grown(sizes[large], graph.tocsr()[large][:, large].tocoo(), limit)
    return np.unique(pieces, return_inverse=True)[1], bool(large.any())


def _flat(graph: csr_array, pieces: Labels) -> NDArray[np.bool_]:
    """For each item, whether the work to factorise its piece grows only with the power 3/2 of its size."""
    graph = (graph + graph.T).tocsr().sorted_indices()
    graph = csr_array(
        (graph.data, graph.indices.astype(np.int32), graph.indptr.astype(np.int32)), graph.shape
    )
    plan = Elimination(graph, nested_dissection(graph))
    work = np.bincount(pieces[plan.order], plan.counts.astype(float) ** 2)
    return (work <= _FLAT_WORK * np.bincount(pieces) ** 1.5)[pieces]


def _grown(sizes: Labels, graph: coo_array, limit: int) -> Labels:
    """Groups that double in size from round to round, and so stay compact where the links are alike."""
    groups = np.arange(sizes.size)
    for halvings in (*range(limit.bit_length() - 2, 0, -1), 0, 0):
        i, j = np.sort(np.array(graph.coords), axis=0)
        graph = coo_array((graph.data[i < j], (i[i < j], j[i < j])), (sizes.size,) * 2).tocsr().tocoo()
        (i, j), heaviest = graph.coords, np.zeros(sizes.size)
        for ends in (i, j):
            np.maximum.at(heaviest, ends, graph.data)
        strong = np.flatnonzero(graph.data >= _STRONG * np.minimum(heaviest[i], heaviest[j]))
        order = strong[np.argsort(-(graph.data / np.sqrt(sizes[i] * sizes[j]))[strong], kind="stable")]
        first, second, roots = (
            i[order].astype(np.int32),
            j[order].astype(np.int32),
            np.empty(sizes.size, np.int32),
        )
        _loops().join(
            sizes.size, order.size, pointer(first), pointer(second), pointer(sizes.copy()),
            limit >> halvings, pointer(roots),
        )  # fmt: skip
        merged = np.unique(roots, return_inverse=True)[1]
        groups, sizes = merged[groups], np.bincount(merged, sizes).astype(np.int64)
        graph = coo_array((graph.data, (merged[i], merged[j])), (sizes.size,) * 2)
    return groups


@dataclass(frozen=True)
class Blocks:
    """Sets of a matrix's rows, which may overlap. A rank's set b is ``rows[starts[b]:starts[b + 1]]``."""

    rows: Indices
    starts: Indices

    @classmethod
    def gather(cls, comm: MPI.Intracomm, labels: Labels, rows: NDArray[Any]) -> "Blocks":
        """Bring each group's global ``rows`` to its home. A negative label or row is skipped. Collective."""
        labels, rows = np.broadcast_arrays(labels, rows)
        given = (labels >= 0) & (rows >= 0)
        numbers, homes = np.divmod(labels[given], comm.size)
        keys = numbers << 31 | rows[given]
        keys = np.sort(Route(comm, homes).send(keys)[0])
        keys = keys[np.diff(keys, prepend=-1) > 0]
        starts = np.flatnonzero(np.diff(keys >> 31, prepend=-1, append=-2)) if keys.size else np.zeros(1)
        return cls((keys & (2**31 - 1)).astype(np.int32), starts.astype(np.int32))

    @property
    def numbers(self) -> Indices:
        """The set of each entry of ``rows``."""
        return np.repeat(np.arange(self.starts.size - 1, dtype=np.int32), np.diff(self.starts))

    def submatrices(self, matrix: csr_array) -> csr_array:
        """The sets' principal submatrices, along the diagonal of one."""
        room = int(np.diff(matrix.indptr)[self.rows].sum())
        result = np.empty(self.rows.size + 1, np.int32), np.empty(room, np.int32), np.empty(room)
        _loops().principal(
            self.starts.size - 1, pointer(self.starts), pointer(self.rows), pointer(matrix.indptr),
            pointer(matrix.indices), pointer(matrix.data), pointer(np.full(matrix.shape[1], -1, np.int32)),
            *map(pointer, result),
        )  # fmt: skip
        return csr_array(result[::-1], (self.rows.size,) * 2)

    def colours(self, matrix: csr_array) -> Indices:
        """A colour for each set, such that the symmetric ``matrix`` couples no two sets of one colour."""
        count = self.starts.size - 1
        members = csr_array((np.ones(self.rows.size), self.rows, self.starts), (count, matrix.shape[0]))
        graph = members @ abs(matrix) @ members.T
        graph = (graph + graph.T).tocsr()
        colours, taken = np.empty(count, np.int32), np.full(count + 1, -1, np.int32)
        pattern = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
        _loops().colour(count, *map(pointer, pattern), pointer(taken), pointer(colours))
        return colours

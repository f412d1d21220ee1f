"""Finding points among the points or the cells of all ranks."""

import itertools

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices, sorted_unique
from meshes.errors import UnsliceableError
from ranks.exchange import Route

type Array = NDArray[np.float64]

_BIN = 64  # the side of a bin, over the reach of the search
_SCRAMBLE, _PRIME = np.array([73856093, 19349663, 83492791]), 2**31 - 1


def nearest(comm: MPI.Intracomm, points: Array, numbers: Indices, wanted: Array, reach: float) -> Indices:
    """For each ``wanted`` place, the number of the nearest point within ``reach``, or -1. Collective."""
    from scipy.spatial import KDTree  # Slow to import.

    if comm.size == 1:
        distances, rows = KDTree(points).query(wanted)
        return np.where(distances <= reach, numbers[rows], -1)

    def homes(x: Array) -> Indices:
        bins = np.round(np.clip(x / (_BIN * reach or 1.0), -1e9, 1e9)).astype(np.int64)
        return bins @ _SCRAMBLE % _PRIME % comm.size

    # Space is dealt out in small bins, and a point goes to each bin that it reaches.
    corners, first = itertools.product((-reach, reach), repeat=3), np.arange(len(points)) * comm.size
    rows, ranks = np.divmod(sorted_unique(np.array([first + homes(points + c) for c in corners])), comm.size)
    points, numbers = Route(comm, ranks).send(points[rows], numbers[rows])
    route = Route(comm, homes(wanted))
    distances, rows = KDTree(points).query(route.send(wanted)[0], k=2)
    found = distances[:, 0] <= reach
    if comm.allreduce((distances[found, 0] == distances[found, 1]).any(), op=MPI.LOR):
        raise UnsliceableError("its facets have to be matched to points that coincide")
    return route.reply(np.where(found, np.r_[numbers, -1][rows[:, 0]], -1))


def towards_boxes(comm: MPI.Intracomm, points: Array, own: Array) -> tuple[Indices, Indices]:
    """Each pair of one of the ``points`` and a rank whose ``own`` points surround it in a box. Collective."""
    boxes = np.empty((comm.size, 2, points.shape[1]))
    comm.Allgather(_box(own), boxes)
    low, high = _box(points)
    ranks = np.flatnonzero(((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1))
    rows = [np.flatnonzero(((points >= a) & (points <= b)).all(axis=1)) for a, b in boxes[ranks]]
    return np.concatenate([np.empty(0, np.int64), *rows]), np.repeat(ranks, list(map(len, rows)))


def locate(nodes: Array, cells: Indices, points: Array) -> tuple[Indices, Indices]:
    """Every pair of one of the ``points`` and a straight cell that holds it, on this rank."""
    from scipy.spatial import KDTree  # Slow to import, and of no use to the built-in geometries.

    tree = KDTree(points)
    found = [(np.empty(0, np.int64),) * 2]
    for start in range(0, len(cells), 50_000):
        x = nodes[cells[start : start + 50_000]]
        centres = x.mean(axis=1)
        radii = np.linalg.norm(x - centres[:, None], axis=2).max(axis=1)
        counts = tree.query_ball_point(centres, radii, return_length=True)
        chosen = np.flatnonzero(counts)
        x, near = x[chosen], tree.query_ball_point(centres[chosen], radii[chosen], return_sorted=False)
        rows = np.repeat(np.arange(len(chosen)), counts[chosen])
        hits = np.fromiter(itertools.chain.from_iterable(near), dtype=np.int64, count=len(rows))
        inverses = np.linalg.inv(x[:, 1:] - x[:, :1])
        weights = np.einsum("pi,pij->pj", points[hits] - x[rows, 0], inverses[rows])
        inside = (weights > -1e-9).all(axis=1) & (weights.sum(axis=1) < 1 + 1e-9)
        found.append((hits[inside], start + chosen[rows[inside]]))
    hits, holders = (np.concatenate(part) for part in zip(*found, strict=True))
    return hits, holders


def _box(points: Array) -> Array:
    """The lower and the upper corner, with a margin for rounding."""
    margin = 1e-8 * np.ptp(points, axis=0) if len(points) else 0.0
    return np.array(
        [points.min(axis=0, initial=np.inf) - margin, points.max(axis=0, initial=-np.inf) + margin]
    )

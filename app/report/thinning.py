"""Fewer simplices on a subset of the points, by collapsing edges.

Edges are measured against the cells around them, so a graded or stretched mesh stays graded or stretched.
A point moves only along the surfaces and creases that it lies on, so a thin region keeps both its sides.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from app.output.sampling import Reals
from meshes.arrays import Indices

_MOST_MOVED = 0.4  # of the points, in one pass
_NOWHERE = np.iinfo(np.int64).max

type Features = NDArray[np.uint64]


def thin(
    x: Reals, features: Features, cells: Indices, regions: Indices, most: int, frozen: Indices | None = None
) -> tuple[Indices, Indices]:
    """At most ``most`` cells on the points ``x``, and their regions.

    If the surfaces alone need more, they are given up; unless some points are ``frozen``, which marks a
    part of a mesh, and then more cells remain.
    """
    if len(cells) <= most:
        return cells, regions
    random = np.random.default_rng(len(cells))  # a second call must not pick the points that are gone
    metrics = _metrics(x, cells)
    while len(cells) > most:
        share = min(_MOST_MOVED, 1.03 - most / len(cells))
        moves = random.random(len(x)) < share
        if frozen is not None:
            moves[frozen] = False
        moved = _targets(x, cells, moves, features, metrics)[cells]
        whole = np.ones(len(cells), dtype=bool)
        for first, second in itertools.combinations(moved.T, 2):
            whole &= first != second
        cells, regions = moved[whole], regions[whole]
        if whole.mean() > 1 - share / 20:
            if frozen is not None:
                break
            features = np.zeros_like(features)
    return cells, regions


def _targets(
    x: Reals, cells: Indices, moves: NDArray[np.bool_], features: Features, metrics: Reals
) -> Indices:
    """Where each point goes: if it ``moves``, to the nearest neighbour that stays and has its features."""
    best, moving = np.full(len(x), _NOWHERE), moves[cells]
    for i, j in itertools.permutations(range(cells.shape[1]), 2):
        start, end = cells[moving[:, i] & ~moving[:, j]][:, [i, j]].T
        allowed = features[start] & ~features[end] == 0
        start, end = start[allowed], end[allowed]
        edges = np.einsum("eab,eb->ea", metrics[start], x[end] - x[start])
        # Positive floats order as their bits do, so one minimum finds both the length and the end.
        lengths = np.einsum("ea,ea->e", edges, edges).astype(np.float32).view(np.int32)
        np.minimum.at(best, start, lengths.astype(np.int64) << 32 | end)
    return np.where(best == _NOWHERE, np.arange(len(x)), best & 0xFFFFFFFF)


def _metrics(x: Reals, cells: Indices) -> Reals:
    """For each point, a matrix that makes one of its cells regular."""
    holder = np.zeros(len(x), dtype=np.int64)
    holder[cells] = np.arange(len(cells))[:, None]
    corners = x[cells[holder]]
    corners -= corners.mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(corners.mT @ corners)
    missing = x.shape[1] + 1 - cells.shape[1]  # a surface has no extent along its normal
    spreads[:, :missing] = spreads[:, [missing]]
    return axes.mT / np.sqrt(spreads.clip(1e-14 * spreads[:, -1:] + 1e-300))[..., None]


def features_of(x: Reals, cells: Indices, regions: Indices, owned: int) -> Features:
    """For each point, a bit for each region whose surface it is on, and each rough direction of that.

    The cells after the first ``owned`` are ghosts, which only tell a surface from a border between ranks.
    """
    corners, random = cells.shape[1], np.random.default_rng(0)
    marks = random.integers(2**64, size=len(x), dtype=np.uint64)[cells]
    of_region = random.integers(2**64, size=regions.max(initial=0) + 1, dtype=np.uint64)[regions]
    # A facet's hash is the same from both sides, unless they are different regions.
    hashes = ((marks.sum(axis=1) + of_region)[:, None] - marks).ravel()
    order = hashes.argsort()
    differs = np.concatenate([[True], np.diff(hashes[order]) != 0, [True]])
    single = order[(differs[:-1] & differs[1:])[: len(order)]]
    cell, opposite = np.divmod(single[single < owned * corners], corners)
    facets = cells[cell[:, None], (opposite[:, None] + np.arange(1, corners)) % corners]
    sides = x[np.column_stack([facets[:, 1:], cells[cell, opposite]])] - x[facets[:, :1]]
    Q, R = np.linalg.qr(sides.mT)
    inward = Q[..., -1] * np.sign(R[:, -1, -1:])
    direction = (np.rint(1.37 * inward).astype(np.int64) + 1) @ 3 ** np.arange(x.shape[1])
    kinds = (27 * regions[cell] + direction).astype(np.uint64)
    features = np.zeros(len(x), dtype=np.uint64)
    np.bitwise_or.at(features, facets, (np.uint64(1) << kinds % 64)[:, None])
    return features

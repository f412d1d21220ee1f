"""Cells as coordinates, and choices of vertices that do not depend on the numbering."""

import numpy as np


def vertices(domain):
    """The corners of the owned cells."""
    geometry, count = domain.mesh.geometry, domain.mesh.topology.index_map(domain.dim).size_local
    return geometry.x[geometry.dofmaps[0][:count, : domain.dim + 1], : domain.dim]


def scattered(x, share, seed=0):
    """A pseudo-random share of the points, by their coordinates."""
    return x @ (1e3 * np.random.default_rng(seed).random(x.shape[-1])) % 1 < share


def fingerprint(domain):
    """The midpoints of all ranks' cells, sorted."""
    x = np.concatenate(domain.comm.allgather(vertices(domain).mean(axis=1)))
    return x[np.argsort(x @ np.sqrt([2, 3, 5])[: domain.dim])]

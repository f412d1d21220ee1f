"""Adaptive meshes, cells as coordinates, and choices of vertices that do not depend on the numbering."""

import math

import numpy as np

from meshes.adaptation.quadratic import determinants, spans
from meshes.adaptation.vertices import owned_vertices
from problems import Context
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.fem.adaptive import AdaptiveMesh


def adaptive(**keys):
    settings = CaseSettings(**keys)
    solids = [name for name, region in settings.regions.items() if region.type == "solid"]
    return AdaptiveMesh(settings, Context(), solids)


def at_vertices(domain, function):
    """``function`` of the coordinates, for each local vertex."""
    mesh, dim = domain.mesh, domain.dim
    cells = mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    x = np.zeros((cells.max(initial=-1) + 1, dim))
    x[cells] = mesh.geometry.x[mesh.geometry.dofmaps[0][:, : dim + 1], :dim]
    return function(x).astype(int)


def everywhere(domain):
    return at_vertices(domain, lambda x: np.ones(len(x)))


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


def misplaced(mesh):
    """The volume that an adaptive mesh has on the wrong side of its geometry."""
    volumes = abs(determinants(spans(vertices(mesh.domain)))) / math.factorial(mesh.domain.dim)
    return mesh.domain.comm.allreduce(mesh.misfit() @ volumes)


def misfitting(mesh):
    """One halving at the vertices of the cells that have a misfit."""
    halvings = 0 * everywhere(mesh.domain)
    halvings[owned_vertices(mesh.domain.mesh)[mesh.misfit() > 0]] = 1
    return halvings

"""The interior penalty Laplacian on a curve or surface made of facets.

A facet submesh lacks the ghosts that DOLFINx's interior facet integrals need, and an interface may branch.
So the cells at a ridge send their traces to the rank that owns its first vertex, which couples them.
"""

import math
from itertools import combinations

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from ranks.slices import Slices
from solvers.matrices.sparse import from_triplets

type Array = NDArray[np.float64]
type Entries = tuple[NDArray[np.int64], NDArray[np.int64], Array]


def surface_matrices(
    space: fem.FunctionSpace, *, diffusion: Array, reaction: Array, density: Array
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """-div(diffusion grad) + reaction, and the mass matrix with ``density``. Collective.

    ``space`` is discontinuous Lagrange, and the coefficients have one value for each owned cell. Each side
    of a ridge uses its own conormal, the rim gets the natural condition, and curved cells count as flat.
    """
    mesh, element = space.mesh, space.ufl_element().basix_element
    dim, comm, owned = mesh.topology.dim, mesh.comm, diffusion.size
    nodes = mesh.geometry.dofmaps[0][:owned, : dim + 1]
    numbering = Slices(comm, mesh.geometry.index_map().size_local)
    vertices = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    x, dofs = mesh.geometry.x[nodes], space.dofmap.list[:owned] + space.dofmap.index_map.local_range[0]

    edges = x[:, 1:] - x[:, :1]
    metric = edges @ edges.swapaxes(1, 2)
    inverse, areas = np.linalg.inv(metric), np.sqrt(np.linalg.det(metric))
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    table = element.tabulate(1, points)[..., 0]
    mass = areas[:, None, None] * np.einsum("q,qi,qj->ij", weights, table[0], table[0])
    reference = np.einsum("q,aqi,bqj->abij", weights, table[1:], table[1:])
    stiffness = np.einsum("c,cab,abij->cij", diffusion * areas, inverse, reference)

    sizes = ((space.dofmap.index_map.size_local, None),) * 2
    within = _entries(stiffness + reaction[:, None, None] * mass, dofs)
    between = _ridges(element, numbering, vertices, dofs, inverse, areas, diffusion)
    rows, columns, values = (np.r_[a, b] for a, b in zip(within, between, strict=True))
    operator = from_triplets(comm, sizes, rows, columns, values)
    return operator, from_triplets(comm, sizes, *_entries(density[:, None, None] * mass, dofs))


def _ridges(
    element: basix.finite_element.FiniteElement,
    numbering: Slices,
    vertices: NDArray[np.int64],
    dofs: NDArray[np.int64],
    inverse: Array,
    areas: Array,
    diffusion: Array,
) -> Entries:
    """The jump terms. Where more than two cells meet, every pair is coupled, with a share of the weight."""
    dim = vertices.shape[1] - 1
    corners = np.array([np.delete(np.arange(dim + 1), side) for side in range(dim + 1)])
    cell, side = np.divmod(np.arange(vertices.size), dim + 1)
    ends = vertices[cell[:, None], corners[side]]
    corner = np.take_along_axis(corners[side], np.argsort(ends, axis=1), axis=1)
    ends.sort(axis=1)

    # Quadrature runs along a ridge from its lower vertex number to its higher, so both sides see it alike.
    along, weights = np.ones((1, 1)), np.ones(1)
    if dim == 2:
        points, weights = basix.make_quadrature(basix.CellType.interval, 2 * element.degree)
        along = np.hstack([1 - points, points])
    points = along @ basix.geometry(element.cell_type)[corner]
    table = element.tabulate(1, points.reshape(-1, dim))[..., 0]
    table = table.reshape(dim + 1, *points.shape[:2], element.dim)
    rise = np.vstack([-np.ones(dim), np.eye(dim)])[side]  # of the opposite corner's hat function
    inward = np.einsum("eab,eb->ea", inverse[cell], rise)
    steepness = np.sqrt(np.einsum("ea,ea->e", inward, rise))  # one over the cell's height
    slopes = -np.einsum("aeqi,ea->eqi", table[1:], inward / steepness[:, None])
    lengths = areas[cell] * steepness / math.factorial(dim - 1)

    _, ends, values, slopes, steepness, lengths, diffusion, dofs = numbering.send(
        ends[:, 0], ends, table[0], slopes, steepness, lengths, diffusion[cell], dofs[cell]
    )
    _, ridge, counts = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
    order, first = np.argsort(ridge, kind="stable"), np.cumsum(counts) - counts
    pairs = [
        order[first[counts == count, None] + pair]
        for count in np.unique(counts)
        for pair in combinations(range(count), 2)
    ]
    a, b = np.vstack([np.empty((0, 2), int), *pairs]).T
    jump, flux = (
        np.concatenate([values[a], -values[b]], 2),
        np.concatenate([slopes[a], -slopes[b]], 2) / 2,
    )
    degree = max(element.degree, 1)
    penalty = (dim + 1) * degree * (degree + dim - 1) / 2 * (steepness[a] + steepness[b])
    weight = 2 / (1 / diffusion[a] + 1 / diffusion[b]) * lengths[a] / (counts[ridge[a]] - 1)
    half = np.einsum("e,q,eqi,eqj->eij", weight, weights, penalty[:, None, None] / 2 * jump - flux, jump)
    return _entries(half + half.swapaxes(1, 2), np.hstack([dofs[a], dofs[b]]))


def _entries(blocks: Array, dofs: NDArray[np.int64]) -> Entries:
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    return rows.ravel(), columns.ravel(), blocks.ravel()

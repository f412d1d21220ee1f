"""The interior penalty Laplacian on a curve or surface made of facets.

A facet submesh lacks the ghosts that DOLFINx's interior facet integrals need, and an interface may branch.
So every rank gathers the surface's corners, which are few beside the volume's, and assembles its own rows.
"""

import math
from itertools import combinations

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import coo_array, sparray

from solvers.matrices.sparse import from_scipy

type Array = NDArray[np.float64]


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
    local = (
        mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape),
        mesh.geometry.x[nodes],
        space.dofmap.list[:owned] + space.dofmap.index_map.local_range[0],
        diffusion, reaction, density,
    )  # fmt: skip
    vertices, x, dofs, diffusion, reaction, density = (np.concatenate(comm.allgather(a)) for a in local)

    edges = x[:, 1:] - x[:, :1]
    metric = edges @ edges.swapaxes(1, 2)
    inverse, areas = np.linalg.inv(metric), np.sqrt(np.linalg.det(metric))
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    table = element.tabulate(1, points)[..., 0]
    mass = areas[:, None, None] * np.einsum("q,qi,qj->ij", weights, table[0], table[0])
    reference = np.einsum("q,aqi,bqj->abij", weights, table[1:], table[1:])
    stiffness = np.einsum("c,cab,abij->cij", diffusion * areas, inverse, reference)

    size = space.dofmap.index_map.size_global
    operator = _sum(stiffness + reaction[:, None, None] * mass, dofs, size)
    operator += _ridges(element, vertices, dofs, inverse, areas, diffusion, size)
    rows = slice(*space.dofmap.index_map.local_range)
    operator, mass = (a.tocsr()[rows] for a in (operator, _sum(density[:, None, None] * mass, dofs, size)))
    return from_scipy(comm, operator, operator.shape[0]), from_scipy(comm, mass, mass.shape[0])


def _ridges(
    element: basix.finite_element.FiniteElement,
    vertices: NDArray[np.int64],
    dofs: NDArray[np.int64],
    inverse: Array,
    areas: Array,
    diffusion: Array,
    size: int,
) -> sparray:
    """The jump terms. Where more than two cells meet, every pair is coupled, with a share of the weight."""
    dim = vertices.shape[1] - 1
    corners = np.array([np.delete(np.arange(dim + 1), side) for side in range(dim + 1)])
    cell, side = np.divmod(np.arange(vertices.size), dim + 1)
    ends = vertices[cell[:, None], corners[side]]
    corner = np.take_along_axis(corners[side], np.argsort(ends, axis=1), axis=1)
    _, ridge, counts = np.unique(np.sort(ends, axis=1), axis=0, return_inverse=True, return_counts=True)

    # Quadrature runs along a ridge from its lower vertex number to its higher, so both sides see it alike.
    along, weights = np.ones((1, 1)), np.ones(1)
    if dim == 2:
        points, weights = basix.make_quadrature(basix.CellType.interval, 2 * element.degree)
        along = np.hstack([1 - points, points])
    points = along @ basix.geometry(element.cell_type)[corner]
    table = element.tabulate(1, points.reshape(-1, dim))[..., 0].reshape(dim + 1, *points.shape[:2], -1)
    rise = np.vstack([-np.ones(dim), np.eye(dim)])[side]  # of the opposite corner's hat function
    inward = np.einsum("eab,eb->ea", inverse[cell], rise)
    steepness = np.sqrt(np.einsum("ea,ea->e", inward, rise))  # one over the cell's height
    slopes = -np.einsum("aeqi,ea->eqi", table[1:], inward / steepness[:, None])
    lengths = areas[cell] * steepness / math.factorial(dim - 1)

    order, first = np.argsort(ridge, kind="stable"), np.cumsum(counts) - counts
    pairs = [
        order[first[counts == count, None] + pair]
        for count in np.unique(counts)
        for pair in combinations(range(count), 2)
    ]
    a, b = np.vstack([np.empty((0, 2), int), *pairs]).T
    jump, flux = (
        np.concatenate([table[0, a], -table[0, b]], 2),
        np.concatenate([slopes[a], -slopes[b]], 2) / 2,
    )
    degree = max(element.degree, 1)
    penalty = (dim + 1) * degree * (degree + dim - 1) / 2 * (steepness[a] + steepness[b])
    weight = 2 / (1 / diffusion[cell[a]] + 1 / diffusion[cell[b]]) * lengths[a] / (counts[ridge[a]] - 1)
    half = np.einsum("e,q,eqi,eqj->eij", weight, weights, penalty[:, None, None] / 2 * jump - flux, jump)
    return _sum(half + half.swapaxes(1, 2), np.hstack([dofs[cell[a]], dofs[cell[b]]]), size)


def _sum(blocks: Array, dofs: NDArray[np.int64], size: int) -> sparray:
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
    return coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size)).tocsr()

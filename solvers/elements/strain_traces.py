"""How large the shear on a simplex's facets can be, beside the strain within.

The constant of a cell K is the least C for which every vector polynomial u of a degree has

    sum over the facets F of  weight_F (det K / det F) |tangential part of eps(u) n|^2_F  <=  C |eps(u)|^2_K.

det is the Jacobian determinant of the map from the reference cell or facet. In a revolution both norms have
the radius as their weight. C is the top eigenvalue of a small matrix. No straight cell, however thin, makes
it large.
"""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from solvers.core.native import loops_beside, pointer

type Array = NDArray[np.float64]
type Rule = tuple[Array, Array]

_STRAIGHT = 1e-8  # the relative change of a Jacobian or a normal that counts as none
_RIGID = 1e-11  # the relative strain that counts as none
_CHUNK_ENTRIES = 2**19

_loops = loops_beside(__file__)


def trace_constants(
    mesh: Mesh,
    degree: int,
    weights: Array,
    inner: NDArray[np.bool_],
    rules: tuple[Rule, Rule],
    *,
    revolved: bool = False,
) -> Array:
    """C, or a few per cent more, for the first cells of the mesh: ``weights`` has a row for each.

    On a facet that is flagged ``inner`` and is not flat, all of eps(u) n counts. The norms are those of the
    ``rules``, the points and weights on the reference cell and on the reference facet.
    """
    cell, constants = mesh.basix_cell(), np.zeros(len(weights))
    (points, cell_weights), (local, facet_weights) = rules
    corners = basix.geometry(cell)[basix.topology(cell)[-2]]
    on_facets = np.column_stack([1 - local.sum(axis=1), local]) @ corners
    inside, around = (points, cell_weights), (on_facets, facet_weights)
    cells = np.flatnonzero(weights.any(axis=1))
    curved = _curved(mesh, cells)
    for chunk in _chunks(cells[~curved], 100):
        constants[chunk] = _of_straight(mesh, degree, chunk, weights[chunk], inside, around, revolved)
    for chunk in _chunks(cells[curved], len(points) * (degree * mesh.topology.dim) ** 2):
        constants[chunk] = _of_curved(
            mesh, degree, chunk, weights[chunk], inner[chunk], inside, around, revolved
        )
    return constants


def _of_straight(
    mesh: Mesh,
    degree: int,
    cells: NDArray[np.intp],
    weights: Array,
    inside: Rule,
    around: Rule,
    revolved: bool,
) -> Array:
    """The strain is a polynomial, so the matrix is a sum of Kronecker products, one for each facet."""
    dim, x = mesh.topology.dim, mesh.geometry.x
    corners = np.ascontiguousarray(mesh.geometry.dofmaps[0][cells, : dim + 1])

    def moments(points: Array, weights: Array) -> Array:
        """The mass matrices of orthonormal polynomials, under each corner's hat function."""
        table = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, mesh.basix_cell(), degree - 1, points
        )
        hats = np.column_stack([1 - points.sum(axis=1), points])
        return np.einsum("q,qv,iq,jq->vij", weights, hats, table, table)

    facets = np.stack([moments(points, around[1]) for points in around[0]], axis=1)
    if revolved:
        radii = np.maximum(x[corners, 1], 0.0)
        inverse = np.linalg.inv(np.linalg.cholesky(np.tensordot(radii, moments(*inside), 1)))[:, None]
        masses = inverse @ np.tensordot(radii, facets, 1) @ inverse.swapaxes(2, 3)
    else:
        masses = facets.sum(axis=0)
    masses, constants = np.ascontiguousarray(masses), np.empty(cells.size)
    _loops().straight(
        dim, masses.shape[-1], cells.size, pointer(corners), pointer(x), pointer(weights),
        masses[0].size * revolved, pointer(masses), pointer(constants),
    )  # fmt: skip
    return constants


def _of_curved(
    mesh: Mesh,
    degree: int,
    cells: NDArray[np.intp],
    weights: Array,
    inner: NDArray[np.bool_],
    inside: Rule,
    around: Rule,
    revolved: bool,
) -> Array:
    """By QR of the values at the rules' points: their products would lose a thin cell's bending."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.legendre, discontinuous=True
    )

    def sample(points: Array, weights: Array) -> tuple[Array, Array]:
        """J^-1, and the gradients by (cell, point, axis, function), times the root of the point's weight."""
        x, jacobians = _geometry(mesh, cells, points)
        inverses, slopes = np.linalg.inv(jacobians), element.tabulate(1, points)[1:, :, 1:, 0].swapaxes(0, 1)
        weights = (
            weights * np.abs(np.linalg.det(jacobians)) * (np.maximum(x[..., 1], 0.0) if revolved else 1.0)
        )
        return inverses, np.sqrt(weights)[..., None, None] * inverses.swapaxes(2, 3) @ slopes

    gradients = sample(*inside)[1]
    size, pairs = dim * gradients.shape[-1], list(zip(*np.triu_indices(dim), strict=True))
    strains = np.zeros((*gradients.shape[:2], len(pairs), *gradients.shape[2:]))
    for row, (i, j) in enumerate(pairs):
        strains[:, :, row, i] = gradients[:, :, j] * (1.0 if i == j else 0.5**0.5)
        strains[:, :, row, j] = gradients[:, :, i] * (1.0 if i == j else 0.5**0.5)
    strains = strains.reshape(cells.size, -1, size)
    floor = _RIGID * np.linalg.norm(strains, axis=(1, 2), keepdims=True) * np.eye(size)
    inverse = np.linalg.inv(np.linalg.qr(np.concatenate([strains, floor], axis=1), mode="r"))

    matrix = np.zeros((cells.size, size, size))
    for facet, (points, normal) in enumerate(zip(around[0], basix.cell.facet_normals(cell), strict=True)):
        inverses, gradients = sample(points, weights[:, facet, None] * around[1])
        n = normal @ inverses
        n /= np.linalg.norm(n, axis=2, keepdims=True)
        whole = inner[:, facet] & (np.ptp(n, axis=1).max(axis=1) > _STRAIGHT)
        kept = np.eye(dim) - ~whole[:, None, None, None] * n[..., None] * n[:, :, None]
        along = kept[..., None] * (n[:, :, None] @ gradients)[:, :, None]
        across = (kept @ gradients)[:, :, :, None] * n[:, :, None, :, None]
        shears = (along + across).reshape(cells.size, -1, size) @ inverse
        matrix += shears.swapaxes(1, 2) @ shears
    return np.linalg.eigvalsh(matrix)[:, -1] / 4


def _curved(mesh: Mesh, cells: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Whether some node is off its place in the straight cell, for the cell's least height."""
    curved, dim = np.zeros(cells.size, bool), mesh.topology.dim
    if mesh.geometry.cmaps[0].degree > 1:
        places = _map(mesh).points
        for chunk in _chunks(np.arange(cells.size), 100):
            nodes = mesh.geometry.x[:, :dim][mesh.geometry.dofmaps[0][cells[chunk]]]
            edges = nodes - nodes[:, :1]
            frame = edges[:, 1 : dim + 1]
            curved[chunk] = np.abs(edges @ np.linalg.inv(frame) - places).max(axis=(1, 2)) > _STRAIGHT
    return curved


def _geometry(mesh: Mesh, cells: NDArray[np.intp], points: Array) -> tuple[Array, Array]:
    """Reference points in each of the cells, and the Jacobians there."""
    table = _map(mesh).tabulate(1, points)[..., 0]
    nodes = mesh.geometry.x[:, : mesh.topology.dim][mesh.geometry.dofmaps[0][cells]]
    return table[0] @ nodes, np.einsum("cgi,jpg->cpij", nodes - nodes[:, :1], table[1:], optimize=True)


def _map(mesh: Mesh) -> basix.finite_element.FiniteElement:
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)


def _chunks(cells: NDArray[np.intp], entries: int) -> list[NDArray[np.intp]]:
    """Pieces whose arrays, of so many entries for each cell, take a few megabytes."""
    step = max(_CHUNK_ENTRIES // entries, 1)
    return [cells[start : start + step] for start in range(0, cells.size, step)]

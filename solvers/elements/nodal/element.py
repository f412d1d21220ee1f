"""The Brezzi-Douglas-Marini space in a nodal basis.

Each basis function is a Lagrange function times a constant vector (Chen, Chen, Huang and Wei, 2024). The
space is that of Basix's BDM element. The basis matters to the solvers: the jump penalty couples only
unknowns at the same node, and a mass matrix is close to its node blocks for any permeability tensor.
"""

from functools import cache
from itertools import product

import basix
import basix.ufl
import numpy as np
from numpy.typing import NDArray


@cache
def nodal_bdm(cell: basix.CellType, degree: int) -> basix.ufl._ElementBase:
    """Unknowns: normal components at each facet's nodes, then tangential ones at all other nodes."""
    vertices, topology = basix.geometry(cell), basix.topology(cell)
    dim = vertices.shape[1]
    points = [[np.zeros((0, dim)) for _ in entities] for entities in topology]
    weights = [[np.zeros((0, dim, 0, 1)) for _ in entities] for entities in topology]

    for i, facet in enumerate(topology[dim - 1]):
        tangents = vertices[facet[1:]] - vertices[facet[0]]
        normal = np.cross(*tangents) if dim == 3 else tangents[0, ::-1] * [-1, 1]
        nodes = _lattice(vertices[facet], degree, interior=False)
        points[dim - 1][i], weights[dim - 1][i] = nodes, _evaluations(np.tile(normal, (len(nodes), 1)))

    pairs = [
        (node, tangent)
        for entities in topology[1:]
        for entity in entities
        for node in _lattice(vertices[entity], degree, interior=True)
        for tangent in vertices[entity[1:]] - vertices[entity[0]]
    ]
    if pairs:
        nodes, directions = map(np.array, zip(*pairs, strict=True))
        points[dim][0], weights[dim][0] = nodes, _evaluations(directions)

    size = dim * basix.polynomials.dim(basix.PolynomialType.legendre, cell, degree)
    # Basix signs an element by printing each weight as an array, which takes NumPy's own format very long.
    with np.printoptions(formatter={"all": str}):
        return basix.ufl.custom_element(
            cell, [dim], np.eye(size), points, weights, 0,
            basix.MapType.contravariantPiola, basix.SobolevSpace.HDiv, False, degree, degree,
        )  # fmt: skip


def _lattice(corners: NDArray[np.float64], degree: int, *, interior: bool) -> NDArray[np.float64]:
    indices = [i for i in product(range(int(interior), degree + 1), repeat=len(corners)) if sum(i) == degree]
    return np.array(indices, dtype=float).reshape(-1, len(corners)) @ corners / degree


def _evaluations(directions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Basix's weights for the functionals u(x_i) . d_i."""
    return np.ascontiguousarray(np.einsum("ic,ij->icj", directions, np.eye(len(directions)))[..., None])

"""Convection that stays on the edges along the flow, for the long cells of a boundary layer.

Galerkin's convection joins all the nodes of a cell. Where the limiter falls back on upwinding, it therefore
diffuses along the diagonals too, and on a thin cell those cross the layer. The narrow scheme instead passes
the fluid from a cell's upstream nodes to its downstream ones, in proportion to their shares of the flow.
If an edge lies along the flow, that edge carries all of it.
"""

from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import dot
from ufl.core.expr import Expr

# A cell's distortion is 1 if it is regular, and about a third of its aspect ratio squared if it is long.
_DISTORTED = (3.0, 6.0)


def narrowing(mesh: Mesh, velocity: Expr, u: Expr, v: Expr, hat_gradients: list[Expr]) -> Expr:
    """What turns ``-u velocity . grad(v)`` into the narrow scheme's central form, on long cells of degree 1.

    It vanishes if ``u`` or ``v`` is constant, so it keeps mass and uniform states. ``hat_gradients`` are
    those of the cell's vertices, with the origin of the reference cell last.
    """
    dim, jacobian = mesh.topology.dim, ufl.Jacobian(mesh)
    vertices = [ufl.as_vector(row) for row in np.eye(dim + 1, dim).tolist()]
    centre, to_centre = (
        sum(vertices[1:], vertices[0]) / (dim + 1),
        _centres(mesh) - ufl.SpatialCoordinate(mesh),
    )
    offsets = [jacobian * (vertex - centre) + to_centre for vertex in vertices]
    us, vs = ([dot(ufl.grad(f), offset) for offset in offsets] for f in (u, v))
    rates = [dot(velocity, gradient) for gradient in hat_gradients]
    into, out_of = ([ufl.max_value(sign * rate, 0.0) for rate in rates] for sign in (1, -1))
    central = sum(
        (out_of[i] * into[j] - out_of[j] * into[i]) * (us[i] + us[j]) / 2 * (vs[j] - vs[i])
        for i, j in combinations(range(dim + 1), 2)
    )

    edges = [jacobian * (a - b) for a, b in combinations(vertices, 2)]
    distortion = sum(dot(e, e) for e in edges) * sum(dot(g, g) for g in hat_gradients) / (dim**2 * (dim + 1))
    low, high = _DISTORTED
    share = ufl.min_value(ufl.max_value((distortion - low) / (high - low), 0.0), 1.0)
    return -share * central / (sum(into) + 1e-300)


def _centres(mesh: Mesh) -> fem.Function:
    centres = fem.Function(fem.functionspace(mesh, ("DG", 0, (mesh.geometry.dim,))))
    centres.interpolate(lambda x: x[: mesh.geometry.dim])
    centres.x.scatter_forward()
    return centres

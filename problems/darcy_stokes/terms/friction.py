"""The Beavers-Joseph-Saffman condition on the interface: shear + alpha mu / sqrt(K) u = 0."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot

from problems.darcy_stokes.device.medium import Medium
from problems.darcy_stokes.device.spaces import Expr, Spaces
from problems.darcy_stokes.terms import Term
from problems.darcy_stokes.terms.viscosity import shear, tangential


def friction(spaces: Spaces, medium: Medium, factor: float, mu: Expr, sigma: Expr) -> Term:
    """While the mesh resolves the slip length mu / beta, this is beta (u, v). Beyond that it passes into
    Nitsche's terms (Juntunen and Stenberg 2009), so that a tiny permeability neither locks nor spoils the
    conditioning. It is consistent throughout. ``factor`` is alpha times the fluid's own viscosity."""
    (u, v), n = spaces.arguments, spaces.normal
    beta, eta = ufl.max_value(coefficient(spaces, medium, factor), 0.0), 4 * mu * sigma
    larger = ufl.max_value(beta, eta)
    theta = 1 - eta / larger
    shear_u, shear_v = shear(u, n, mu), shear(v, n, mu)
    nitsche = dot(shear_u, v) + dot(shear_v, u) + dot(shear_u, shear_v) / larger
    slip = ufl.min_value(beta, eta) * dot(tangential(u, n), v) - theta * nitsche
    return Term(forms=[spaces.on_interface(slip)])


def coefficient(spaces: Spaces, medium: Medium, factor: float) -> fem.Function:
    """``factor`` / sqrt(K), with the mean permeability along the interface, taken from the porous side."""
    interface, space, dim = spaces.interface, spaces.multipliers, spaces.dim
    assert interface and space
    surface, volume = interface.mesh.geometry, spaces.mesh.geometry
    corners = surface.x[surface.dofmaps[0][:, :dim], :dim]
    tangents = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))[0]
    cells, dofs = interface.inside[:, 0], space.dofmap.list
    # A step inside the porous cell, in case K jumps at the interface.
    x = space.tabulate_dof_coordinates()[dofs]
    x += 1e-9 * (volume.x[volume.dofmaps[0][cells]].mean(axis=1)[:, None] - x)
    along = np.einsum("fit,fnij,fjt->fn", tangents, medium.tensors(cells, x), tangents) / (dim - 1)
    beta = fem.Function(space)
    beta.x.array[dofs] = factor / np.sqrt(along)
    return beta

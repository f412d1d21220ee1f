"""Viscous stress in the fluid, by interior penalty, with Nitsche's terms where the velocity is given."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import avg, dot, grad, inner, jump, sym

from problems.darcy_stokes.spaces import Expr, Spaces
from problems.darcy_stokes.terms import Term
from problems.flow.boundaries import Facets


def viscosity(
    spaces: Spaces,
    fluid: NDArray[np.bool_],
    mu: Expr,
    sigma: Expr,
    held: Facets,
    moving: Sequence[tuple[Facets, Expr]],
) -> Term:
    """-div(2 mu sym grad u) on the flagged cells. The tangential velocity is zero on the facets ``held``,
    except on those that are ``moving``."""
    (u, v), n, degree = spaces.arguments, spaces.normal, 2 * spaces.degree
    dx = spaces.dx(np.flatnonzero(fluid), degree - 2 + 2 * spaces.curved)
    inside = strain_energy(u, v, n, mu, sigma, dx, spaces.dS(fluid, degree))
    form = spaces.compile(inside + no_slip(u, v, n, mu, sigma, spaces.ds(held, degree)))
    loads = (given_slip(g, v, n, mu, sigma, spaces.ds(facets, degree + 4)) for facets, g in moving)
    return Term(forms=[form], load=spaces.load(loads))


def tangential(w: Expr, n: Expr) -> Expr:
    return w - dot(w, n) * n


def shear(u: Expr, n: Expr, mu: Expr) -> Expr:
    """The tangential part of the stress vector."""
    return tangential(2 * mu * sym(grad(u)) * n, n)


def penalty(mesh: Mesh, degree: int, gamma: Expr) -> Expr:
    """The weight of a jump, from one side of a facet: twice what coercivity needs on a cell of that shape.

    That follows from the trace inequality of Warburton and Hesthaven (2003), and holds on stretched cells
    too. The weight is at least ``gamma`` over the facet's diameter.
    """
    dim = mesh.topology.dim
    facet, cell = (abs(J(mesh)) for J in (ufl.classes.FacetJacobianDeterminant, ufl.JacobianDeterminant))
    diameter = facet if dim == 2 else ufl.sqrt(2 * facet)
    return ufl.max_value((dim + 1) * degree * (degree + dim - 1) / 2 * facet / cell, gamma / diameter)


def strain_energy(
    u: Expr, v: Expr, n: Expr, mu: Expr, sigma: Expr, dx: ufl.Measure, dS: ufl.Measure
) -> ufl.Form:
    """With a penalty on the tangential jumps that BDM leaves."""
    strain_u, strain_v = sym(grad(u)), sym(grad(v))
    facets = (
        avg(sigma) * dot(jump(u), jump(v))
        - dot(avg(strain_u) * n("+"), jump(v))
        - dot(avg(strain_v) * n("+"), jump(u))
    )
    return 2 * mu * inner(strain_u, strain_v) * dx + 2 * mu * facets * dS


def no_slip(u: Expr, v: Expr, n: Expr, mu: Expr, sigma: Expr, ds: ufl.Measure) -> ufl.Form:
    """Nitsche's terms for a given tangential velocity."""
    return given_slip(u, v, n, mu, sigma, ds) - dot(shear(u, n, mu), v) * ds


def given_slip(g: Expr, v: Expr, n: Expr, mu: Expr, sigma: Expr, ds: ufl.Measure) -> ufl.Form:
    """The load that makes ``no_slip`` impose the tangential part of ``g``."""
    return dot(tangential(g, n), 4 * mu * sigma * v - shear(v, n, mu)) * ds

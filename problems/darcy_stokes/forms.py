"""The bilinear forms of the velocity. All are symmetric."""

import ufl
from dolfinx.mesh import Mesh
from ufl import avg, div, dot, grad, inner, jump, sym

type Expr = ufl.core.expr.Expr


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


def viscous(u: Expr, v: Expr, n: Expr, mu: Expr, sigma: Expr, dx: ufl.Measure, dS: ufl.Measure) -> ufl.Form:
    """-div(2 mu sym grad u), with an interior penalty on the tangential jumps that BDM leaves."""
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


def friction(u: Expr, v: Expr, n: Expr, mu: Expr, sigma: Expr, beta: Expr, ds: ufl.Measure) -> ufl.Form:
    """The Beavers-Joseph-Saffman condition, shear + beta u = 0.

    While the mesh resolves the slip length mu / beta, this is beta (u, v). Beyond that it passes into
    Nitsche's terms (Juntunen and Stenberg 2009), so that a tiny permeability neither locks nor spoils the
    conditioning. It is consistent throughout.
    """
    eta = 4 * mu * sigma
    larger = ufl.max_value(beta, eta)
    theta = 1 - eta / larger
    shear_u, shear_v = shear(u, n, mu), shear(v, n, mu)
    nitsche = dot(shear_u, v) + dot(shear_v, u) + dot(shear_u, shear_v) / larger
    return (ufl.min_value(beta, eta) * dot(tangential(u, n), v) - theta * nitsche) * ds


def drag(u: Expr, v: Expr, resistance: Expr, dx: ufl.Measure) -> ufl.Form:
    """mu K^-1 u."""
    return dot(resistance * u, v) * dx


def expansion(u: Expr, v: Expr, weight: Expr, dx: ufl.Measure) -> ufl.Form:
    """-grad(weight div u), which turns ``drag`` into the inner product of H(div)."""
    return weight * div(u) * div(v) * dx

"""Viscous stress in the fluid, by interior penalty, with Nitsche's terms where the velocity is given."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import avg, dot, grad, inner, jump, sym

from problems.darcy_stokes.device.spaces import Expr, Indices, Spaces
from problems.darcy_stokes.terms import Term
from problems.flow.boundaries import Facets


def viscosity(
    spaces: Spaces,
    viscous: NDArray[np.bool_],
    mu: Expr,
    sigma: Expr,
    held: Indices,
    moving: Sequence[tuple[Facets, Expr]],
) -> Term:
    """-div(2 mu sym grad u) on the flagged cells. The tangential velocity is zero on the sides ``held``,
    except on the facets that are ``moving``."""
    (u, v), n, (within, degree) = spaces.arguments, spaces.normal, rule_degrees(spaces)
    dx = spaces.dx(np.flatnonzero(viscous), within)
    form = strain_energy(u, v, n, mu, sigma, dx, spaces.dS(viscous, degree))
    form += no_slip(u, v, n, mu, sigma, *spaces.on_sides([held], degree))
    if spaces.revolved:
        form += 2 * mu * u[1] * v[1] / ufl.SpatialCoordinate(spaces.mesh)[1] ** 2 * dx
    loads = [spaces.compile(given_slip(g, v, n, mu, sigma, spaces.ds(f, degree + 4))) for f, g in moving]
    return Term(forms=[spaces.compile(form)], load=spaces.load(loads))


def rule_degrees(spaces: Spaces) -> tuple[int, int]:
    """Those of the quadrature in the cells and on the facets."""
    return 2 * spaces.degree - 2 + 2 * spaces.curved + 3 * spaces.revolved, 2 * spaces.degree


def tangential(w: Expr, n: Expr) -> Expr:
    return w - dot(w, n) * n


def shear(u: Expr, n: Expr, mu: Expr) -> Expr:
    """The tangential part of the stress vector."""
    return tangential(2 * mu * sym(grad(u)) * n, n)


def strain_energy(
    u: Expr, v: Expr, n: Expr, mu: Expr, sigma: Expr, dx: ufl.Measure, dS: ufl.Measure
) -> ufl.Form:
    """With a penalty on the tangential jumps that BDM leaves. Where mu jumps, its harmonic mean counts."""
    strain_u, strain_v = sym(grad(u)), sym(grad(v))
    facets = (
        avg(sigma) * dot(jump(u), jump(v))
        - dot(avg(strain_u) * n("+"), jump(v))
        - dot(avg(strain_v) * n("+"), jump(u))
    )
    between = mu if isinstance(mu, fem.Constant) else 1 / avg(1 / mu)
    return 2 * mu * inner(strain_u, strain_v) * dx + 2 * between * facets * dS


def no_slip(u: Expr, v: Expr, n: Expr, mu: Expr, sigma: Expr, ds: ufl.Measure) -> ufl.Form:
    """Nitsche's terms for a given tangential velocity."""
    return given_slip(u, v, n, mu, sigma, ds) - dot(shear(u, n, mu), v) * ds


def given_slip(g: Expr, v: Expr, n: Expr, mu: Expr, sigma: Expr, ds: ufl.Measure) -> ufl.Form:
    """The load that makes ``no_slip`` impose the tangential part of ``g``."""
    return dot(tangential(g, n), 4 * mu * sigma * v - shear(v, n, mu)) * ds

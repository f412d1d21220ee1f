"""Inertia, (rho / e) du/dt + (rho / e^2) u . grad u, with upwinding between the cells."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import avg, dot, grad, jump

from problems.darcy_stokes.device.spaces import Array, Expr, Indices, Spaces
from problems.darcy_stokes.terms import Term
from problems.darcy_stokes.terms.viscosity import tangential
from problems.flow.boundaries import Facets


class State:
    """What the terms that are not linear read, on the basis's twin.

    The ``carrier`` convects the ``velocity``: it is the velocity itself in a steady flow, and a forecast of
    it in a time step. The acceleration is (``rate`` + ``extra_rate``) times the velocity, less the ``past``.
    Only the ``fraction`` of the convection acts.
    """

    def __init__(self, spaces: Spaces, rate: float) -> None:
        self.velocity, self.carrier, self.past = (fem.Function(spaces.basis.twin) for _ in range(3))
        self.rate = rate
        self.extra_rate, self.fraction = (fem.Constant(spaces.mesh, value) for value in (0.0, 1.0))


def acceleration(spaces: Spaces, viscous: NDArray[np.bool_], density: Array, rate: float) -> Term:
    """The part that all time steps share. ``density`` is rho / e in each cell."""
    (u, v), dx = spaces.arguments, _cells(spaces, viscous)
    return Term(forms=[spaces.compile(spaces.by_cell(rate * density) * dot(u, v) * dx)], drag=True)


def convection(
    spaces: Spaces,
    viscous: NDArray[np.bool_],
    density: Array,
    porosity: Array,
    state: State,
    *,
    held: Indices,
    moving: Sequence[tuple[Facets, Expr]],
    opened: Facets,
) -> Term:
    """With the rest of the acceleration. What enters by the sides ``held`` brings no tangential velocity, or
    that of the ``moving`` facets. Backflow through the facets ``opened`` is damped."""
    (trial, v), n, w, degree = spaces.arguments, spaces.normal, state.carrier, 3 * spaces.degree - 1
    dx, dS = _cells(spaces, viscous), spaces.dS(viscous, degree)
    mass, rho = spaces.by_cell(density), state.fraction * spaces.by_cell(density / porosity)
    crossing, entering = dot(avg(w), n("+")), rho * _positive(-dot(w, n))
    walls, outlets = spaces.on_sides([held, spaces.sides(opened)], degree + 1)

    def operator(u: Expr) -> ufl.Form:
        downwind = _positive(-crossing) * (rho * v)("+") - _positive(crossing) * (rho * v)("-")
        return (
            rho * dot(grad(u) * w, v) * dx
            + dot(jump(u), downwind) * dS
            + entering * dot(tangential(u, n), v) * walls
            + entering * _disorder(spaces, w) / 2 * dot(u, v) * outlets
        )

    residual, jacobian = operator(state.velocity), operator(trial)
    if state.rate:
        jacobian += mass * state.extra_rate * dot(trial, v) * dx
        residual += mass * dot(state.extra_rate * state.velocity - state.past, v) * dx
    else:
        jacobian += ufl.derivative(residual, w, trial)
    given = [
        spaces.compile(entering * dot(tangential(g, n), v) * spaces.ds(f, degree + 1)) for f, g in moving
    ]
    return Term(residual=spaces.compile(residual), jacobian=spaces.compile(jacobian), load=spaces.load(given))


def _cells(spaces: Spaces, viscous: NDArray[np.bool_]) -> ufl.Measure:
    """One rule for all parts of the acceleration, which must cancel in a steady flow."""
    return spaces.dx(np.flatnonzero(viscous), 3 * spaces.degree - 1)


def _positive(value: Expr) -> Expr:
    return (value + abs(value)) / 2


def _disorder(spaces: Spaces, w: Expr) -> Expr:
    """Between 0, where the flow does not change along the normal, and 1, where it does so within a cell.

    Taking all the kinetic energy out of an inflow makes a run stable, but spoils every developed flow between
    two pressures. This factor leaves those exact, and fades as h^4 in any smooth flow.
    """
    cell, facet = (
        abs(J(spaces.mesh)) for J in (ufl.JacobianDeterminant, ufl.classes.FacetJacobianDeterminant)
    )
    change = 4 * cell / facet * grad(w) * spaces.normal
    share = dot(change, change) / (dot(change, change) + dot(w, w) + 1e-150)
    return share**2

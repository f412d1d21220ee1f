"""The drag of porous material, in Darcy and in Brinkman regions: mu K^-1 u + rho c |u| u / sqrt(K)."""

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot

from problems.darcy_stokes.device.barriers import fine_rule
from problems.darcy_stokes.device.medium import Part
from problems.darcy_stokes.device.spaces import Spaces
from problems.darcy_stokes.terms import Term
from problems.flow.boundaries import anywhere


def drag(spaces: Spaces, part: Part, cut: NDArray[np.bool_]) -> Term:
    """Darcy's."""
    u, v = spaces.exact_arguments
    forms = [spaces.compile(dot(part.resistance * u, v) * dx) for dx in drag_measures(spaces, part, cut)]
    return Term(forms=forms, drag=True, porous=part.porous)


def drag_measures(spaces: Spaces, part: Part, cut: NDArray[np.bool_]) -> list[ufl.Measure]:
    """Together they cover the part. The cells flagged ``cut`` get the fine rule."""
    degree, cut = 2 * spaces.degree, cut[part.cells]
    measures = [spaces.dx(part.cells[~cut], degree + 2 * (part.varies or spaces.curved))]
    if anywhere(spaces.mesh, cut):
        points, weights = fine_rule(spaces.mesh, degree + 2)
        rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
        measures.append(spaces.dx(part.cells[cut], degree)(metadata=rule))
    return measures


def forchheimer(spaces: Spaces, part: Part, velocity: fem.Function) -> Term:
    (u, v), w, dx = spaces.arguments, velocity, spaces.dx(part.cells, 2 * spaces.degree + 2)
    speed = ufl.sqrt(dot(w, w) + 1e-300)
    residual = spaces.compile(part.form_drag * speed * dot(w, v) * dx)
    jacobian = spaces.compile(part.form_drag * (speed * dot(u, v) + dot(w, u) * dot(w, v) / speed) * dx)
    return Term(residual=residual, jacobian=jacobian, drag=True, porous=part.porous)

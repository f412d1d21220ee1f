"""Darcy's drag, mu K^-1 u."""

import numpy as np
from numpy.typing import NDArray
from ufl import dot

from problems.darcy_stokes.barriers import fine_rule
from problems.darcy_stokes.medium import Part
from problems.darcy_stokes.spaces import Spaces
from problems.darcy_stokes.terms import Term
from problems.flow.boundaries import anywhere


def drag(spaces: Spaces, part: Part, cut: NDArray[np.bool_]) -> Term:
    """The cells flagged ``cut`` get the fine rule."""
    (u, v), degree, cut = spaces.exact_arguments, 2 * spaces.degree, cut[part.cells]
    measures = [spaces.dx(part.cells[~cut], degree + 2 * (part.varies or spaces.curved))]
    if anywhere(spaces.mesh, cut):
        points, weights = fine_rule(spaces.mesh, degree + 2)
        rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
        measures.append(spaces.dx(part.cells[cut], degree)(metadata=rule))
    return Term(forms=[spaces.compile(dot(part.resistance * u, v) * dx) for dx in measures], porous=True)

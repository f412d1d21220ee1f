"""The choice of Nitsche's penalty."""

import numpy as np

from problems.spline_stokes.data import wall_quadrature
from problems.spline_stokes.spaces import Sampler, Spaces
from problems.toolkit.case.errors import CaseError

_USUAL = 15.0
_MARGIN = 1.2


def choose_penalty(spaces: Spaces, viscosity: Sampler, given: float | None) -> float:
    """``given`` if the viscous form is positive definite with it. By default, 15 unless that is too close."""
    least = max(
        (
            axis.least_penalty * _wall_contrast(spaces, viscosity, normal, end)
            for normal, axis in enumerate(spaces.axes)
            for end in axis.no_slip
        ),
        default=0.0,
    )
    if given is None:
        return max(_USUAL, _MARGIN * least)
    if given <= 1.001 * least:
        raise CaseError(
            f"The penalty {given:g} is too small: this degree, grid and viscosity need more than {least:.3g} "
            "for a stable solution. Raise 'penalty', or leave it out to have it chosen."
        )
    return given


def _wall_contrast(spaces: Spaces, viscosity: Sampler, normal: int, end: int) -> float:
    """How much more viscous the wall is than the cell beside it, which must control the wall's stress."""
    axis = spaces.axes[normal]
    points = wall_quadrature(spaces, normal, (end,))[0]
    at_wall = viscosity(points)
    cell = slice(-axis.degree - 1, None) if end else slice(axis.degree + 1)
    points[normal] = axis.quadrature[0][cell]
    # By Cauchy-Schwarz, the trace constant grows by the mean of mu(wall) / mu, weighted with the square of
    # the polynomial that represents the wall value of a derivative.
    degrees = np.arange(axis.degree - 1)
    nodes, weights = np.polynomial.legendre.leggauss(axis.degree + 1)
    weights = weights * np.polynomial.legendre.legval(nodes if end else -nodes, 2 * degrees + 1.0) ** 2
    ratios = np.moveaxis(at_wall / viscosity(points), normal, -1)
    return max(1.0, float((ratios * weights).sum(axis=-1).max() / weights.sum()))

"""The computed flow, and what a run reports of it."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from problems.spline_stokes.data import Formula, wall_quadrature
from problems.spline_stokes.settings import SIDES, CaseSettings
from problems.spline_stokes.spaces import Points, Spaces
from solvers.papers.hyper_power.kronecker import KroneckerProduct
from solvers.papers.hyper_power.threads import Array


@dataclass(frozen=True)
class Flow:
    """The coefficients of the velocity components, then those of the pressure, whose mean is zero."""

    spaces: Spaces
    fields: list[Array]

    @classmethod
    def from_solution(cls, spaces: Spaces, solution: Array) -> "Flow":
        *velocity, q = spaces.split(solution)
        one = reduce(np.multiply.outer, [axis.one for axis in spaces.axes])
        return cls(spaces, [*velocity, q.sum() / one.sum() * one - q])

    def values(self, points: Points) -> list[Array]:
        """Each field on a grid."""
        return [self.spaces.values(index, field, points) for index, field in enumerate(self.fields)]

    def at(self, point: tuple[float, ...]) -> dict[str, Any]:
        *velocity, pressure = (value.item() for value in self.values(list(np.array(point)[:, None])))
        return {"velocity": velocity, "pressure": pressure}

    def largest_divergence(self) -> float:
        """A bound on |div u| at every point: B-splines are positive and sum to 1."""
        divergence = self.spaces.divergence(self.fields, np.empty(self.spaces.shapes[-1]))
        for heights in np.ix_(*(1 / axis.one for axis in self.spaces.axes)):
            divergence *= heights
        return float(abs(divergence).max())

    def flux(self, normal: int, end: int) -> float:
        """The outflow through a wall."""
        points, weights = wall_quadrature(self.spaces, normal, (end,))
        integrals = [
            (w @ table)[None] for w, table in zip(weights, self.spaces.tables(normal, points), strict=True)
        ]
        return 0.0 + (2 * end - 1) * (KroneckerProduct(integrals) @ self.fields[normal]).item()

    def error(self, field: int, exact: Formula) -> float:
        """The L2 distance of a field from a function, less its mean for the pressure."""
        spaces = self.spaces
        points, weights = spaces.quadrature(extra=1)
        mean = 0.0
        if field == spaces.dim:
            means = [
                np.full((len(x), 1), 1 / axis.length) for x, axis in zip(points, spaces.axes, strict=True)
            ]
            mean = spaces.moments(exact, points, weights, means).item()
        across, total = reduce(np.multiply.outer, weights[1:]).ravel(), 0.0
        for slab, values in spaces.values_by_slab(field, self.fields[field], points):
            values -= exact([points[0][slab], *points[1:]]) - mean
            squares = np.square(values, out=values).reshape(len(values), -1)
            total += float(weights[0][slab] @ squares @ across)
        return math.sqrt(total)


def summarise(flow: Flow, settings: CaseSettings) -> dict[str, Any]:
    dim, exact = flow.spaces.dim, settings.exact
    flux = {name: flow.flux(a, end) for a, pair in enumerate(SIDES[dim]) for end, name in enumerate(pair)}
    quantities = {
        "flux": flux,
        "mass_balance": abs(sum(flux.values())) / (sum(map(abs, flux.values())) / 2 or 1.0),
        "max_divergence": flow.largest_divergence(),
        "probes": {name: flow.at(point) for name, point in settings.probes.items()},
    }
    errors = {}
    if exact.velocity is not None:
        formulas = (Formula(value, settings.parameters, "exact.velocity") for value in exact.velocity)
        errors["velocity_L2"] = math.hypot(*(flow.error(c, formula) for c, formula in enumerate(formulas)))
    if exact.pressure is not None:
        errors["pressure_L2"] = flow.error(
            dim, Formula(exact.pressure, settings.parameters, "exact.pressure")
        )
    return quantities | ({"errors": errors} if errors else {})


def describe_walls(settings: CaseSettings) -> dict[str, str]:
    """What each wall got, listed or not."""
    words = {}
    for axis, pair in enumerate(SIDES[settings.box.dim]):
        for end, name in enumerate(pair):
            wall = settings.wall(axis, end)
            if wall is None:
                words[name] = "no-slip wall"
            elif wall.velocity is None:
                words[name] = "slip: no normal flow, no shear"
            else:
                values = (f"{value:g}" if isinstance(value, float) else value for value in wall.velocity)
                words[name] = f"velocity [{', '.join(values)}]"
    return words

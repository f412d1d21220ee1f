"""The case's expressions on tensor grids: the viscosity, and the load of the force and the moving walls."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from problems.spline_stokes.settings import COORDINATES, SIDES, CaseSettings
from problems.spline_stokes.spaces import Points, Sampler, Spaces, distinct_points, slabs
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import evaluate
from solvers.papers.hyper_power.threads import Array

# Below this fraction of a wall's speed, a normal velocity is rounding, as in sin(pi).
_TANGENTIAL = 1e-9


@dataclass(frozen=True)
class Formula:
    """An expression as a ``Sampler``. Its values must be finite, and ``positive`` if that is set."""

    expression: float | str
    parameters: Mapping[str, float]
    key: str
    positive: bool = False

    def __call__(self, points: Points) -> Array:
        names = dict(zip(COORDINATES, np.ix_(*points), strict=False)) | dict(self.parameters)
        values = evaluate(self.expression, names, key=self.key, broadcast=False)
        values = values.reshape(values.shape or (1,) * len(points))
        valid = np.isfinite(values) & (values > 0) if self.positive else np.isfinite(values)
        if not valid.all():
            index = np.unravel_index(valid.argmin(), valid.shape)
            where = ", ".join(f"{x[i]:.4g}" for x, i in zip(points, index, strict=True))
            raise CaseError(
                f"'{self.key}' is {values[index]:.4g} at ({where}). "
                f"Make it {'positive and ' if self.positive else ''}finite throughout the box."
            )
        return values

    def tabulate(self, points: Points) -> Array:
        """The values on a large grid, without large temporaries."""
        points = distinct_points(self, points)
        values = np.empty([len(x) for x in points])
        for slab in slabs(points):
            values[slab] = self([points[0][slab], *points[1:]])
        return values


def viscosity(settings: CaseSettings) -> Formula:
    return Formula(settings.mu, settings.parameters, "mu", positive=True)


def wall_quadrature(spaces: Spaces, normal: int, ends: tuple[int, ...]) -> tuple[list[Array], list[Array]]:
    """Points and weights on these ends of the axis ``normal``."""
    points, weights = spaces.quadrature()
    points[normal], weights[normal] = spaces.axes[normal].length * np.array(ends), np.ones(len(ends))
    return points, weights


def assemble_load(spaces: Spaces, settings: CaseSettings, penalty: float) -> Array:
    """(force, v), and (mu g, 2 penalty v / h - dv/dn) on each wall that moves with the velocity g."""
    load = np.zeros(spaces.size)
    fields = spaces.split(load)
    points, weights = spaces.quadrature()
    for c, expression in enumerate(settings.force or ()):
        force = Formula(expression, settings.parameters, "force")
        fields[c] += spaces.moments(force, points, weights, spaces.tables(c, points))
    for normal, axis in enumerate(spaces.axes):
        for row, end in enumerate(axis.no_slip):
            points, weights = wall_quadrature(spaces, normal, (end,))
            for c, velocity in _wall_velocity(settings, normal, end, points).items():
                tables = spaces.tables(c, points)
                tables[normal] = axis.nitsche(2 * penalty)[1][[row]]
                fields[c] += spaces.moments(_product(viscosity(settings), velocity), points, weights, tables)
    return load


def _product(first: Sampler, second: Sampler) -> Sampler:
    return lambda points: first(points) * second(points)


def _wall_velocity(settings: CaseSettings, normal: int, end: int, points: Points) -> dict[int, Formula]:
    """The tangential components that are not zero."""
    wall, key = settings.wall(normal, end), f"boundaries.{SIDES[len(points)][normal][end]}.velocity"
    if wall is None or wall.velocity is None:
        return {}
    velocity = [Formula(expression, settings.parameters, key) for expression in wall.velocity]
    speeds = [abs(component(points)).max() for component in velocity]
    # A formula for the whole box may vanish on this wall altogether, so its size elsewhere counts too.
    inside = [np.linspace(0, side, 11)[1:-1] + side / 97 for side in settings.lengths]
    if speeds[normal] > _TANGENTIAL * max(speeds) and speeds[normal] > _TANGENTIAL * _size(velocity, inside):
        raise CaseError(
            f"'{key}' has a normal component of up to {speeds[normal]:.3g}, but the walls of spline_stokes "
            "let nothing through. Make it tangential, or use the stokes command."
        )
    return {c: component for c, component in enumerate(velocity) if c != normal and speeds[c]}


def _size(vector: list[Formula], points: Points) -> float:
    try:
        return max(abs(component(points)).max() for component in vector)
    except CaseError:  # it need only be finite on its wall
        return 0.0

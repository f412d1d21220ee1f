"""The meshes of an adaptive run, and what their sequence shows of the errors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.estimates import Estimate

_SAFETY = 1.4
_LEAST, _MOST = 0.6, 20.0  # what the levels may make of a rough estimate
_APART = 0.6  # the greatest ratio of two levels' errors that is good to extrapolate from
_ORDERS = 0.2, 1.1, 1.5  # the least, the first and the greatest; a corner of 270 degrees in a wall has 1.09


@dataclass(frozen=True)
class Level:
    """The goals' ``values``, their ``rough`` errors from this mesh alone, and their relative ``errors``."""

    unknowns: int
    degree: int
    iterations: int
    values: Array
    rough: Array
    errors: Array

    @property
    def error(self) -> float:
        return float(self.errors.max(initial=0.0))


class Levels:
    """``order`` is that at which the error has been falling with the size of the cells at singular points."""

    def __init__(self) -> None:
        self._levels: list[Level] = []
        self.order, self._expected, self._scales = _ORDERS[1], 1.0, np.zeros(0)

    def __len__(self) -> int:
        return len(self._levels)

    @property
    def last(self) -> Level:
        return self._levels[-1]

    @property
    def stalled(self) -> bool:
        totals = [self._total(level) for level in self._levels[-5:]]
        return len(totals) == 5 and min(totals[2:]) > 0.8 * min(totals[:2])

    def expect(self, left: float, singular_share: float) -> None:
        """Note the share of the error that the next level should have, to learn the order from it."""
        self._expected = left if singular_share > 0.8 else 1.0

    def add(self, estimate: Estimate, unknowns: int, degree: int, iterations: int) -> Level:
        """An estimate knows how far the error has fallen far better than how large it is. If it has fallen to
        the share q, what remains is q / (1 - q) times the change of the result."""
        goals, rough = estimate.goals, np.abs(estimate.errors)
        self._scales, errors, total = goals.scales, rough, rough.sum()
        if worse := [level for level in self._levels if 0 < total < self._total(level)]:
            apart = [level for level in worse if total < _APART * self._total(level)] or worse[:1]
            # Two of them, since a result may happen to change little from one.
            changes = [np.abs(goals.values - old.values) / (self._total(old) - total) for old in apart[-2:]]
            extrapolated = total * np.max(changes, axis=0) / goals.scales
            errors = np.clip(extrapolated, _LEAST * rough, _MOST * rough.max())
        if self._expected < 0.5 and total:
            ratio = math.log(total / self._total(self.last)) / math.log(self._expected)
            self.order = float(np.clip(self.order * ratio, _ORDERS[0], _ORDERS[2]))
        absolute = rough * np.where(np.isfinite(goals.scales), goals.scales, 0.0)
        self._levels.append(Level(unknowns, degree, iterations, goals.values, absolute, _SAFETY * errors))
        return self.last

    def table(self) -> list[dict[str, Any]]:
        """As the summary has them."""
        keys = ("unknowns", "degree", "iterations", "error")
        return [{key: getattr(level, key) for key in keys} for level in self._levels]

    def _total(self, level: Level) -> float:
        """Of its rough errors, on the scales of the last level."""
        return float((level.rough / self._scales).sum())

"""Which harmonics a periodic target has, from its values at the nodes."""

import logging
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from meshes.collective import shared_errors
from problems.periodic_control.operators import Operators, Real
from problems.periodic_control.settings import CaseSettings, components
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import evaluate

# Samples lie midway between the multiples of period / 240, so a jump at a simple fraction costs no order.
_SAMPLES = 240
_VALUES_AT_ONCE = 2**17
# Fractions of the period that lie on no grid.
_OFF_GRID = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0, 19.0, 37.0, 47.0]) % 1

_logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """The harmonics to solve for, and the relative L2 norm of what they leave of the target.

    ``times`` are equally spaced, and enough for the Fourier coefficients and the cost.
    """

    numbers: tuple[int, ...]
    truncation_error: float
    times: Real


def find_spectrum(settings: CaseSettings, operators: Operators) -> Spectrum:
    """Choose the fewest harmonics that meet ``truncation_tol``, and warn if the allowed ones cannot."""
    assert settings.period is not None
    samples = _SAMPLES * (1 + 4 * settings.harmonics // _SAMPLES)
    with shared_errors(operators.comm):
        local = _survey(settings, operators, samples)
    total = operators.comm.allreduce(local)
    energies, (misfit, drift, off_grid) = total[:-3], total[-3:]
    whole = max(energies.sum(), 1e-3 * off_grid) or 1.0
    allowance = settings.truncation_tol**2 * whole

    left_out = energies[settings.harmonics + 1 :].sum()
    weakest_first = np.argsort(energies[: settings.harmonics + 1])
    dropped = np.cumsum(energies[weakest_first]) <= max(
        allowance - left_out, min(allowance, 1e-12 * left_out)
    )
    left_out += energies[weakest_first[dropped]].sum()
    # Harmonics too high for the samples pass for low ones, and show only between the samples.
    aliased = misfit > 100 * max(left_out, allowance)
    error = math.sqrt((misfit if aliased else left_out) / whole)

    if drift > 1e-12 * whole:
        _logger.warning(
            "The target is not periodic: one period later it differs by %.2g of its size. Its values from "
            "t = 0 to %g are repeated. Check 'period'.",
            math.sqrt(drift / whole), settings.period,
        )  # fmt: skip
    if error > settings.truncation_tol:
        _logger.warning(
            "The harmonics up to %d miss %.2g of the target. "
            "Raise 'harmonics', or raise 'truncation_tol' to accept that.",
            settings.harmonics, error,
        )  # fmt: skip
    numbers = tuple(sorted(weakest_first[~dropped].tolist())) or (0,)
    highest = max(
        np.count_nonzero(np.cumsum(energies[::-1]) > min(allowance, 1e-12 * whole)) - 1, numbers[-1]
    )
    return Spectrum(
        numbers=numbers,
        truncation_error=error,
        times=settings.period * _midpoints(min(samples, 2 * int(highest) + 1)),
    )


def _midpoints(count: int) -> Real:
    return (np.arange(count) + 0.5) / count


def _survey(settings: CaseSettings, operators: Operators, samples: int) -> Real:
    """This rank's part of the mean square of each harmonic, and then of three mean squares off the grid.

    Those are of the target minus its interpolant, minus itself a period later, and as it is.
    """
    assert settings.period is not None
    times = settings.period * np.concatenate([_midpoints(samples), _OFF_GRID, _OFF_GRID + 1])
    numbers = np.arange(samples // 2 + 1)
    multiplicity = np.where((numbers == 0) | (2 * numbers == samples), 1.0, 2.0)
    waves = multiplicity[:, None] * np.exp(2j * np.pi * np.outer(numbers, _OFF_GRID - 0.5 / samples))
    points = operators.space.tabulate_dof_coordinates()[: operators.owned, : operators.dim]
    volumes = operators.M.getDiagonal().array
    sums = np.zeros(numbers.size + 3)
    chunk = max(1, _VALUES_AT_ONCE // samples)
    for start in range(0, len(points), chunk):
        x, weights = points[start : start + chunk], volumes[start : start + chunk]
        names = {**settings.constants, "t": times, **dict(zip("xyz", x.T[:, :, None], strict=False))}
        names |= {name: source(x)[0][:, None] for name, source in operators.data.items()}
        for component in components(settings.target):
            values = evaluate(component, names, key="target")
            within, now, later = np.split(values, [samples, samples + _OFF_GRID.size], axis=1)
            if not np.isfinite(values[:, : -_OFF_GRID.size]).all():
                point, time = np.argwhere(~np.isfinite(values[:, : -_OFF_GRID.size]))[0]
                raise CaseError(
                    f"target must be finite, but is not at ({', '.join(f'{c:.6g}' for c in x[point])}), "
                    f"t = {times[time]:.6g}. Change it, or guard it with max(a, b) or where(condition, a, b)."
                )
            coefficients = scipy.fft.rfft(within, norm="forward")
            sums[:-3] += multiplicity * (weights @ (coefficients.real**2 + coefficients.imag**2))
            later = np.where(np.isfinite(later), later, 0.0)
            for i, part in enumerate([now - (coefficients @ waves).real, now - later, now]):
                sums[i - 3] += weights @ (part**2).mean(axis=1)
    return sums

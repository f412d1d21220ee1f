"""Forecasts of time and memory from the sizes alone, so that every run of a case makes the same choices."""

import math

from mpi4py import MPI

from problems.spline_stokes.settings import COORDINATES, CaseSettings
from problems.spline_stokes.spaces import Spaces
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import parse, variables
from problems.toolkit.case.memory import available_bytes

# Typical MINRES counts for 0, 1, 2, ... updates. These tend to the inverse of the Kronecker operator, so they
# gain less where that is only an approximation.
_COUNTS = (57, 31, 21, 14, 9, 6.5, 4.5)
_COUNTS_IF_VISCOSITY_VARIES = (52, 31, 24, 23)


def best_updates(spaces: Spaces, settings: CaseSettings) -> int:
    """The number of updates that minimises the count times the cost of a step. Costs are in flops."""
    call = 3e6  # the interpreter's share of one product
    modal_product = call + spaces.pressure_size * sum(4 * axis.size + 200 for axis in spaces.axes)
    step = 10 * modal_product
    if settings.by_quadrature:
        points = math.prod(axis.cells * (axis.degree + 1) for axis in spaces.axes)
        step += 10 * call + 100 * spaces.dim**2 * points

    def products(k: int) -> float:
        inner = {"updated": k * 2 ** (k - 1), "initial": 2**k - 1, "exact": 20 * (2**k - 1)}
        return 2**k - 1 + inner[settings.schur_approximation]

    counts: tuple[float, ...] = _COUNTS_IF_VISCOSITY_VARIES if settings.viscosity_varies else _COUNTS
    if settings.schur_approximation == "initial":
        counts = counts[:3]
    return min(range(len(counts)), key=lambda k: (counts[k] + 1) * (step + products(k) * modal_product))


def needed_bytes(spaces: Spaces, settings: CaseSettings, updates: int | None) -> int:
    """The peak memory of a solve. ``updates`` is None for CG on the pressure."""
    vectors = 10 if updates is None else 24 + 2 * updates
    numbers = vectors * spaces.size + sum(10 * axis.size**2 for axis in spaces.axes)
    if settings.by_quadrature:
        used = variables(parse(settings.mu))
        points = [axis.cells * (axis.degree + 1) for axis in spaces.axes]
        numbers += math.prod(count for count, x in zip(points, COORDINATES, strict=False) if x in used)
        numbers += 2**spaces.dim * (settings.degree + 2) * spaces.pressure_size + 2 * spaces.size
    return 8 * numbers


def check_memory(spaces: Spaces, settings: CaseSettings, updates: int | None) -> None:
    """Refuse a case that cannot fit in this process."""
    needed, free = needed_bytes(spaces, settings, updates), available_bytes(MPI.COMM_SELF)
    if needed > free:
        raise CaseError(
            f"{' x '.join(map(str, settings.cells))} cells of degree {settings.degree} need about "
            f"{needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. "
            "Lower 'n'; more ranks do not help."
        )

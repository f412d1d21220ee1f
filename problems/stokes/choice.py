"""What the solver ``auto`` means."""

from collections.abc import Callable, Mapping

from problems.stokes.blocks import Blocks
from problems.toolkit.case.fallback import with_fallback
from solvers.core.errors import ConvergenceError
from solvers.core.report import Control
from solvers.drivers.newton import NewtonError


def run_solver[T](solve: Callable[[str], T], blocks: Blocks, *, factorised_up_to: Mapping[int, int]) -> T:
    """Call ``solve`` with the name of the case's solver.

    For ``auto`` that is ``direct`` up to so many unknowns, by dimension, and ``triangular`` above. If the
    latter stalls, ``direct`` takes over, unless it would not fit or the case has lowered the limit on
    iterations.
    """
    model, settings = blocks.model, blocks.model.settings
    if settings.solver != "auto":
        return solve(settings.solver)
    limited = settings.max_iterations < Control().max_iterations
    if model.unknowns <= factorised_up_to[model.domain.dim] and not (settings.blocks or limited):
        return solve("direct")

    def may_help(error: ConvergenceError) -> bool:
        diverged = isinstance(error.__cause__, NewtonError) and error.__cause__.cause != "linear"
        return not (diverged or limited) and blocks.factors_fit()

    return with_fallback(solve, "triangular", may_help=may_help)

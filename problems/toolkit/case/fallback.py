"""The last resort of the solver ``auto``."""

import logging
from collections.abc import Callable

from solvers.core.errors import ConvergenceError

_LOG = logging.getLogger(__name__)


def with_fallback[T](
    solve: Callable[[str], T], name: str, *, may_help: Callable[[ConvergenceError], bool] | None = None
) -> T:
    """``solve(name)``; if that stalls, a warning and ``solve("direct")``, unless ``may_help`` denies it."""
    try:
        return solve(name)
    except ConvergenceError as error:
        if may_help and not may_help(error):
            raise
        fate = f"failed: {error.reason}" if error.reason else "stalled"
    # Outside the handler, so that the traceback no longer keeps the first solver's memory.
    _LOG.warning("The solver '%s' %s; solving with 'direct' instead.", name, fate)
    return solve("direct")

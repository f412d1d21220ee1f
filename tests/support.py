"""What the tests share: solving a case, running on several ranks, running the application, fitting a rate."""

import os
from functools import partial

import numpy as np
import pytest

from benchmarks.processes import ROOT, call, run_python
from problems import PROBLEMS

__all__ = ["ROOT", "on_ranks", "quantities", "rate", "run_app", "solve_case"]

HANG_SECONDS = 900


def solve_case(command, case=None, **keys):
    """The ``Result`` of a built-in case or a case file, with ``keys`` overriding it."""
    from app import load_case

    return PROBLEMS[command].solve(load_case(command, case, **keys))


def quantities(command, case=None, **keys):
    """A solved case as plain data, which ``on_ranks`` can hand back."""
    result = solve_case(command, case, **keys)
    return {**result.quantities, "unknowns": result.unknowns, "iterations": result.solver.iterations}


def skip_if_quick():
    """``scripts/test --quick`` leaves out what starts fresh processes, which is most of the suite's time."""
    if os.environ.get("SEAMFLOW_QUICK_TESTS"):
        pytest.skip("starts fresh processes")


def on_ranks(ranks, function, /, *arguments, **keywords):
    """Rank 0's value of a module-level function, called on so many fresh ranks.

    An exception that every rank raises is raised here; one that only some raise fails the test.
    """
    skip_if_quick()
    return call(partial(function, *arguments, **keywords), ranks=ranks, timeout=HANG_SECONDS)


def run_app(*arguments, ranks=1, cwd=None, env=None):
    """The ``CompletedProcess`` of ``python -m app``, with its output as text. ``env`` adds variables."""
    skip_if_quick()
    return run_python(["-m", "app", *arguments], ranks=ranks, cwd=cwd, env=env, timeout=HANG_SECONDS)


def rate(sizes, errors):
    """The order of convergence: the least-squares slope of log(error) against log(size)."""
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])

"""What a steady solve or a run in time hands back."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from problems.transport.species.newton import State
from problems.transport.system import Array, System
from solvers.core.report import SolverReport


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The saved states by time, the last of them final, and what the scheme measured on the way.

    Lists have an entry for each solute. ``shared`` are the quantities of the run as a whole, and
    ``velocities`` go with the states if the flow varies.
    """

    states: dict[float | None, list[Array]]
    end: State
    report: SolverReport
    quantities: list[dict[str, Any]]
    extremes: list[tuple[float, float]]
    shared: dict[str, Any]
    curves: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    velocities: dict[float | None, fem.Function] = field(default_factory=dict)


def extremes(system: System, u: Array) -> tuple[float, float]:
    """The least and the greatest nodal value. Collective."""
    bounds = np.array([-u.min(initial=np.inf), u.max(initial=-np.inf)])
    system.comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MAX)
    return 0.0 - float(bounds[0]), float(bounds[1])

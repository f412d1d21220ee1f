"""Darcy-Stokes flow, from settings to result."""

from problems.darcy_stokes.flow import Flow
from problems.darcy_stokes.history import follow
from problems.darcy_stokes.results import DarcyStokesResult
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.case.context import Context


def solve(settings: CaseSettings, context: Context) -> DarcyStokesResult:
    """Solve a case. Collective."""
    if settings.accuracy:
        from problems.darcy_stokes.adaptation import adapted_flow, coarse_start  # other runs need not load it

        return adapted_flow(coarse_start(settings), context).result()
    flow = Flow(settings, context)
    if settings.time:
        return follow(flow, settings.time, context)
    flow.solve()
    return flow.result()

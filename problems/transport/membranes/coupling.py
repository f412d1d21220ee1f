"""The outer iteration that makes a flow and the osmotic pressure of its solutes agree."""

from collections.abc import Callable

from problems.transport.membranes.osmosis import Osmosis
from problems.transport.sites import Array
from solvers.core.errors import ConvergenceError
from solvers.core.report import SolverReport
from solvers.drivers.anderson import Mixer

_MOST_ITERATIONS = 150
_MOST_RETREATS = 5


def settle(
    osmosis: Osmosis,
    solve_flow: Callable[[], None],
    solve_solutes: Callable[[float], list[Array]],
    *,
    rtol: float,
    max_iterations: int,
    name: str,
    overdrawn: Callable[[], bool] = lambda: False,
) -> SolverReport:
    """Iterate from a flow that is solved for the present pressures, until its flux is right to ``rtol``.

    ``solve_solutes`` gets the last relative change, and returns nodal values. Its last call is in the final
    flow. A flow is ``overdrawn`` if it sucks fluid in at an outlet, as it does if the membranes take more
    than the feed. The solutes may have no steady state then, so the iteration first retreats from it.
    Collective. Raises ``ConvergenceError``.
    """
    mixer, history = Mixer(osmosis.comm), list[float]()
    safe, retreats = None, 0

    def report(converged: bool) -> SolverReport:
        last = history[-1] if history else 1.0
        return SolverReport(
            name=name, converged=converged, iterations=len(history), residual=last, history=tuple(history)
        )

    try:
        while len(history) < min(max_iterations, _MOST_ITERATIONS):
            if history:
                solve_flow()
            osmosis.observe()
            if retreats < _MOST_RETREATS and overdrawn():
                osmosis.retreat(safe)
                history.append(history[-1] if history else 1.0)
                retreats += 1
                continue
            safe = osmosis.pressures
            retreats = retreats if retreats == _MOST_RETREATS else 0  # then the backflow is the case's own
            update, weights, change = osmosis.disagreement(solve_solutes(min(history, default=1.0)))
            history.append(change)
            if change <= rtol:
                return report(True)
            osmosis.apply(mixer(osmosis.pressures, update, weights))
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The coupling by osmosis failed in its iteration {len(history) + 1}. {error}", report(False)
        ) from None
    raise ConvergenceError(
        f"The flow and the osmotic pressure do not agree after {len(history)} iterations: the flux through "
        f"a membrane still changes by {history[-1]:.1e} of itself, and the tolerance is {rtol:.0e}. Check "
        "that the solute can leave, refine the mesh at the membrane, or follow the case in [time].",
        report(False),
    )

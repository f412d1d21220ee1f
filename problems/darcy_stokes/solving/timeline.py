"""Time steps by BDF2, which is of second order and L-stable.

The velocity that convects is extrapolated from the last two steps. So a step is linear but for form drag, and
stable at any Courant number. The first step is Euler's, whose one error of second order does no harm.
"""

import numpy as np

from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.settings import Time
from problems.darcy_stokes.solving.newton import Newton
from problems.darcy_stokes.solving.stages import Iteration
from problems.toolkit.case.errors import CaseError
from solvers.core.errors import ConvergenceError


def rate_of(span: Time) -> float:
    """The factor on the new velocity in the acceleration."""
    return 1.5 * span.steps / span.end


class Timeline:
    """``velocities`` are the last two, or only the first, and ``step`` counts from 0. Collective.

    The data are evaluated anew for each step if they ``vary``.
    """

    def __init__(self, iteration: Iteration, newton: Newton, span: Time, *, vary: bool) -> None:
        self._iteration, self._newton, self._span, self._vary = iteration, newton, span, vary
        self.step = 0
        self.velocities: list[Array] = []
        self._solutions: list[Array] = []
        self._before: tuple[list[Array], list[Array]] = ([], [])

    @property
    def time(self) -> float:
        return self._span.end * self.step / self._span.steps

    def start(self, step: int, velocities: list[Array]) -> None:
        """From these velocities, the last of which is that of ``step``."""
        self.step, self.velocities, self._solutions = step, velocities, []
        numbering = self._iteration.system.numbering
        self._iteration.x.array[: numbering.size] = numbering.gather(velocities[-1])

    def advance(self, rtol: float, *, again: bool = False) -> None:
        """Take the next step, or the last one ``again`` with other data."""
        iteration, system = self._iteration, self._iteration.system
        if not again:
            self.step, self._before = self.step + 1, (self.velocities, self._solutions)
            self._prepare()
        if self._vary or again or system.model.osmosis.pressure:
            system.reload()
        iteration.begin()
        try:
            self._solve(rtol, again)
        except ConvergenceError as error:
            raise ConvergenceError(f"At t = {self.time:.6g}: {error}", error.report, error.reason) from None
        self.velocities = [self._before[0][-1], system.velocity(iteration.x)]
        self._solutions = [*self._before[1][-2:], iteration.x.array.copy()]

    def _prepare(self) -> None:
        model, length = self._iteration.system.model, self._span.end / self._span.steps
        assert model.scope.time is not None
        model.scope.time.value = self.time
        if self._vary:
            model.update()
        if (state := model.state) and state.rate:
            last, first = self.velocities[-1], len(self.velocities) == 1
            model.spaces.to_twin(last if first else 2 * last - self.velocities[0], state.carrier)
            model.spaces.to_twin((last if first else 2 * last - self.velocities[0] / 2) / length, state.past)
            state.extra_rate.value = first * (1 / length - state.rate)
            if self._solutions:
                weights = ([1], [-1, 2], [1, -3, 3])[len(self._solutions) - 1]
                self._iteration.x.array[:] = np.array(weights) @ self._solutions

    def _solve(self, rtol: float, again: bool) -> None:
        iteration, system = self._iteration, self._iteration.system
        if not np.isfinite(system.rhs.norm()):
            raise CaseError(f"A boundary value, force or source is not finite at t = {self.time:.6g}.")
        if not (system.rhs.norm() or (system.model.state and system.model.state.rate)):
            iteration.x.zeroEntries()
        if any(term.jacobian and term.drag for term in system.model.terms):
            self._newton.step(rtol)
            return
        if system.model.state and not again:
            system.nonlinear = True
            system.linearise()
            iteration.solver.outdate()
        iteration.converge(rtol)

"""The computed flow that carries the solutes, steady or in time."""

from contextlib import ExitStack

import numpy as np
from dolfinx import fem

from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.petsc_options import keys_from_options, petsc_options
from problems.transport.settings import CaseSettings, FlowCase
from problems.transport.sites import Array

_RTOL = 1e-10  # an error in the flow's divergence acts as a source of solute
_SAME_TIME = 1e-9  # of a step


class Carrier:
    """``velocity`` is what the solutes see: the flow's or, if it ``varies``, its mean over their step.

    That mean is of the flow's steps joined by straight lines. It conserves mass, and is of second order.
    With osmosis, a flow without [time] varies too: it is steady at each instant. Collective.
    """

    def __init__(self, settings: CaseSettings, case: FlowCase, context: Context, options: ExitStack) -> None:
        """The flow's own PETSc options hold until ``options`` closes."""
        from problems.darcy_stokes.adaptation import adapted_flow  # a given velocity need not load these
        from problems.darcy_stokes.flow import Flow

        options.enter_context(petsc_options(case.petsc, context.comm))
        case = options.enter_context(keys_from_options(case))
        case = case.model_copy(
            update={"lines": settings.lines}
        )  # they are checked as soon as there is a mesh
        if case.accuracy and settings.osmotic_pressure is not None:
            raise CaseError(
                "'flow.accuracy' cannot hold with osmosis, since the flow then depends on the solutes. "
                "Remove it, and compare with --refine 1."
            )
        if "rtol" not in case.model_fields_set:
            case = case.model_copy(update={"rtol": _RTOL})
        self.flow, self._span = (adapted_flow if case.accuracy else Flow)(case, context), case.time
        self.starts_steady = not (case.time and case.inertial) or case.time.initial == "steady"
        self.varies = bool(case.time or (settings.time and settings.osmotic_pressure is not None))
        self.velocity = fem.Function(self.flow.velocity.function_space) if self.varies else self.flow.velocity

    def start(self) -> None:
        """Solve for the steady flow, or that at t = 0. A further call follows the osmotic pressure."""
        if self._span:
            self.flow.start()
        else:
            self.flow.solve()
        if self.varies:
            self.velocity.x.array[:] = self.flow.velocity.x.array
            self._times, self._states = (0.0, 0.0), (self.velocity.x.array.copy(),) * 2

    def advance(self, start: float, end: float, *, again: bool = False) -> None:
        """Take the mean over the next step of the solutes. With osmosis, that step can be taken ``again``."""
        if again:
            self._step(end, again=True)
        total, reached = np.zeros_like(self._states[0]), start
        while end - reached > _SAME_TIME * (end - start):
            if self._times[1] - reached <= _SAME_TIME * (end - start):
                self._step(end)
            until = min(end, self._times[1])
            total, reached = total + (until - reached) * self._at((reached + until) / 2), until
        self.velocity.x.array[:] = total / (reached - start)

    def at(self, time: float) -> fem.Function:
        """A copy of the velocity at the end of the solutes' last step, or at t = 0."""
        velocity = fem.Function(self.velocity.function_space)
        velocity.x.array[:] = self._at(time)
        return velocity

    def _at(self, time: float) -> Array:
        (early, late), (before, after) = self._times, self._states
        return after + (before - after) * ((late - time) / (late - early) if late > early else 0.0)

    def _step(self, end: float, *, again: bool = False) -> None:
        if self._span:
            self.flow.advance(again=again)
        else:
            self.flow.solve()
        kept = 0 if again else 1
        self._times = self._times[kept], self.flow.time if self._span else end
        self._states = self._states[kept], self.flow.velocity.x.array.copy()

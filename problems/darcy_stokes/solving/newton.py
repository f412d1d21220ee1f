"""Newton's method for inertia and form drag, with continuation in the share of the inertia."""

import math

from petsc4py import PETSc

from problems.darcy_stokes.solving.reynolds import Reynolds
from problems.darcy_stokes.solving.stages import Iteration
from solvers.core.errors import ConvergenceError

_START = 1e-2  # the tolerance of the creeping flow, which is only the first guess
_FIRST_REYNOLDS = 200.0  # as far as Newton's method goes from that guess, as a rule
_FELT = 2.0  # the Reynolds number from which the preconditioner takes inertia in
_FORCING = 1e-2
_ON_THE_WAY, _STILL_NEAR = (
    0.03,
    0.1,
)  # changes of the velocity that end a stage, and that keep a preconditioner


class Newton:
    """``steps`` has every step's linear iterations, and ``path`` the shares of the inertia that were solved.

    Collective, as are the methods.
    """

    def __init__(self, iteration: Iteration, reynolds: Reynolds, max_steps: int) -> None:
        self._iteration, self._system, self._reynolds = iteration, iteration.system, reynolds
        self._max_steps, self._first, self._moved = max_steps, 0, math.inf
        self._drag = any(term.jacobian and term.drag for term in self._system.model.terms)
        self._unsolved: ConvergenceError | None = None
        self.steps: list[int] = []
        self.path: list[float] = []

    def solve(self, rtol: float) -> None:
        """A steady flow. The first call starts from creeping flow, and later ones from the last solution."""
        iteration, system, state = self._iteration, self._system, self._system.model.state
        assert state
        self._first = len(self.steps)
        if not (warm := system.nonlinear):
            iteration.converge(max(rtol, _START))
            system.nonlinear = True
        inertial, kept = system.model.medium.fluid.inertia, iteration.x.copy()
        if warm and self._attempt(rtol):
            self.path = self.path or [1.0]
            return
        kept.copy(iteration.x)
        reached = 0.0
        solved, stride = (
            0.0,
            _FIRST_REYNOLDS / max(inertial * self._reynolds(system.velocity(kept)), _FIRST_REYNOLDS),
        )
        while solved < 1:
            before, state.fraction.value = len(self.steps), (share := min(solved + stride, 1.0))
            if self._attempt(rtol, roughly=share < 1):
                iteration.x.copy(kept)
                solved, stride = share, (share - solved) * (4 if len(self.steps) - before < 3 else 2)
                reached = share * self._reynolds(system.velocity(kept))
                self.path.append(share)
                continue
            kept.copy(iteration.x)
            stride, self._moved = (share - solved) / (2 if solved else 4), math.inf
            if (
                not inertial
                or stride < max(0.02 * solved, 1e-9)
                or len(self.steps) - self._first >= self._max_steps
            ):
                raise self._failure(solved, reached)

    def step(self, rtol: float) -> None:
        """The equations of a time step, from a forecast."""
        self._first, self._system.nonlinear = len(self.steps), True
        if not self._attempt(rtol):
            raise ConvergenceError(
                "Newton's method did not converge in a time step. Raise time.steps.",
                self._iteration.report(False),
            )

    def _attempt(self, rtol: float, *, roughly: bool = False) -> bool:
        iteration, residuals = self._iteration, list[float]()
        while not iteration.look(rtol):
            residuals.append(iteration.residual)
            stuck = len(residuals) > 3 and residuals[-1] > 0.6 * residuals[-4]
            if stuck or math.isnan(residuals[-1]) or len(self.steps) - self._first >= self._max_steps:
                return False
            self._linearise()
            before = iteration.iterations
            iteration.allow_more()
            contraction = residuals[-1] / residuals[-2] if len(residuals) > 1 else 1.0
            correction = iteration.correction(min(max(contraction**2, 1e-4), _FORCING))
            self.steps.append(iteration.iterations - before)
            if not iteration.solved:
                self._unsolved = iteration.failure()
                return False
            change = self._advance(correction)
            self._moved += change
            if roughly and change < _ON_THE_WAY:
                break
        return True

    def _linearise(self) -> None:
        iteration, system, state = self._iteration, self._system, self._system.model.state
        assert state
        system.linearise()
        iteration.solver.outdate()
        self._unsolved = None
        inertia = float(state.fraction) * self._reynolds(system.velocity(iteration.x))
        if self._moved > _STILL_NEAR and (self._drag or inertia > _FELT):
            iteration.solver.renew()
            self._moved = 0.0

    def _advance(self, correction: PETSc.Vec) -> float:
        """Take as much of a step as lowers the residual, and return the whole step's relative size."""
        iteration, system = self._iteration, self._system
        merit, length = (iteration.r * iteration.weights).norm(), 1.0
        sizes = [u @ u for u in (system.split(correction)[0], system.split(iteration.x)[0])]
        iteration.x.axpy(1.0, correction)
        for _ in range(2):
            system.residual(iteration.x, iteration.r)
            if (iteration.r * iteration.weights).norm() < merit:
                break
            iteration.x.axpy(-(length := length / 2), correction)
        step, size = (system.numbering.comm.allreduce(value) for value in sizes)
        return math.sqrt(step / size) if size else math.inf

    def _failure(self, solved: float, reached: float) -> ConvergenceError:
        so_far = f"Continuation came to {solved:.3%} of the inertia, a Reynolds number of {reached:.3g}."
        if self._unsolved:
            message = f"A Newton step could not be solved. {so_far} {self._unsolved}"
        elif len(self.steps) - self._first >= self._max_steps:
            message = (
                f"Newton's method did not converge in {self._max_steps} steps (max_newton_steps). {so_far}"
            )
        else:
            message = f"Newton's method diverged. {so_far}"
        advice = " The flow may have no steady state: follow it with a [time] table, or refine the mesh."
        return ConvergenceError(message + advice, self._iteration.report(converged=False))

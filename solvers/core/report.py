"""What goes into an iteration, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Control:
    """When to stop, and whom to tell: ``monitor`` gets each iteration number and relative residual."""

    rtol: float = 1e-8
    max_iterations: int = 1000
    monitor: Callable[[int, float], None] | None = None


@dataclass(frozen=True, kw_only=True)
class SolverReport:
    """The outcome of a solve.

    ``residual`` is the true relative residual, recomputed from the solution. ``history`` holds the
    relative residuals that the iteration itself saw.
    """

    name: str
    converged: bool
    iterations: int
    residual: float
    history: tuple[float, ...] = ()

    def then(self, correction: "SolverReport") -> "SolverReport":
        """This solve and a correction of its solution, as one."""
        return replace(
            self,
            name=correction.name,
            iterations=self.iterations + correction.iterations,
            residual=self.residual * correction.residual,
            history=(*self.history, *(self.residual * value for value in correction.history[1:])),
        )

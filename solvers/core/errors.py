"""The errors that this package raises. Each is raised on every rank."""

from solvers.core.report import SolverReport


class SetupError(ValueError):
    """A solver cannot be built from these arguments."""


class ConvergenceError(RuntimeError):
    """An iteration or a factorisation did not reach its tolerance.

    ``reason`` says why a Krylov method broke down, with PETSc's name for it. It is None if the method only
    ran out of iterations.
    """

    def __init__(self, message: str, report: SolverReport | None = None, reason: str | None = None) -> None:
        super().__init__(message)
        self.report, self.reason = report, reason

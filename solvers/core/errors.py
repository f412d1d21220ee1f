"""The errors that this package raises. Each is raised on every rank."""

from solvers.core.report import SolverReport


class SetupError(ValueError):
    """A solver cannot be built from these arguments."""


class ConvergenceError(RuntimeError):
    """An iteration or a factorisation did not reach its tolerance."""

    def __init__(self, message: str, report: SolverReport | None = None) -> None:
        super().__init__(message)
        self.report = report

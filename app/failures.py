"""From an exception to an exit code and one message, without leaving a rank waiting."""

import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import click

from app.output.publish import OutputError
from meshes.errors import MeshError
from problems.toolkit.case.errors import CaseError
from solvers.core.errors import ConvergenceError, SetupError

UNEXPECTED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

_PETSC_OUT_OF_MEMORY = 55


class Interrupted(KeyboardInterrupt):
    """An interruption whose message says how to go on."""


@dataclass(frozen=True)
class Failure:
    code: int
    message: str


class Failures:
    """Handles the errors of one communicator's ranks. Collective to create."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        # A communicator of its own, since the other ranks may be waiting in a collective call on theirs.
        self._comm = comm.Dup()

    def settle(self, error: BaseException) -> Failure:
        """What went wrong, once every rank has failed. If some have not, say so and abort them all."""
        failure = diagnose(error)
        if self._comm.size == 1:
            return failure
        # Bad input is found by every rank, if not at the same moment. Anything else is likely one rank's.
        deadline = time.monotonic() + (30.0 if failure.code in (BAD_INPUT, NOT_CONVERGED) else 2.0)
        everyone = self._comm.Ibarrier()
        while not everyone.Test():
            if time.monotonic() > deadline:
                print(f"Error on rank {self._comm.rank}: {failure.message}", file=sys.stderr, flush=True)
                time.sleep(0.2)  # lets mpiexec pass the message on before it ends every process
                self._comm.Abort(failure.code)
            time.sleep(0.005)
        return self._comm.bcast(failure)

    def report(self, error: BaseException) -> int:
        """Print an error once, and return its exit code."""
        failure = self.settle(error)
        if self._comm.rank == 0 and failure.message:
            print(f"Error: {failure.message}", file=sys.stderr, flush=True)
        return failure.code


def diagnose(error: BaseException) -> Failure:
    """PETSc and click wrap the errors of callbacks, so causes count too."""
    for cause in _causes(error):
        if isinstance(cause, click.UsageError):
            hint = f" See '{cause.ctx.command_path} --help'." if cause.ctx else ""
            return Failure(BAD_INPUT, cause.format_message() + hint)
        if isinstance(cause, CaseError | MeshError | SetupError | OutputError):
            return Failure(BAD_INPUT, str(cause))
        if isinstance(cause, ConvergenceError):
            return Failure(NOT_CONVERGED, str(cause))
        if isinstance(cause, KeyboardInterrupt):
            return Failure(INTERRUPTED, str(cause) if isinstance(cause, Interrupted) else "Interrupted.")
        if isinstance(cause, MemoryError) or getattr(cause, "ierr", None) == _PETSC_OUT_OF_MEMORY:
            return Failure(BAD_INPUT, "Out of memory. Use a coarser mesh, a lower degree or more machines.")
        if isinstance(cause, SystemExit):  # click's answer to a closed pipe
            return Failure(UNEXPECTED, "")
    trace = "".join(traceback.format_exception(error)).rstrip()
    return Failure(UNEXPECTED, f"Unexpected failure; please report it with this traceback.\n{trace}")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__

"""The entry point. A command is imported only when it is asked for, so that start-up stays short."""

import faulthandler
import gc
import io
import os
import signal
import sys
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from importlib import import_module
from typing import NoReturn

from mpi4py import MPI

import click

from app.commands import Commands
from app.commands.solve import solve_command
from app.failures import Failures
from app.versions import own_version
from problems.registry import PROBLEMS

_TOOLS = {
    "cases": "List the built-in cases, or print one to start from.",
    "schema": "Print the JSON Schema of a problem's case files, for editors.",
    "inspect": "Describe a mesh file: its size, its groups and which regions touch.",
    "sweep": "Run a problem once for each combination of listed values.",
    "reproduce": "Recompute a paper's tables and figures, measured beside published.",
}
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def main() -> NoReturn:
    """Set up the process, run the command line and exit with its code."""
    _share_cores(MPI.COMM_WORLD)
    _prepare_streams(MPI.COMM_WORLD)
    _prepare_signals()
    code = execute(sys.argv[1:])
    gc.freeze()  # spares the interpreter a last search for cycles among the libraries' objects
    sys.exit(code)


def execute(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit code. Collective."""
    failures = Failures(MPI.COMM_WORLD)
    try:
        return _commands().main(arguments, prog_name="seamflow", standalone_mode=False, obj=failures) or 0
    except BaseException as error:
        return failures.report(error)


def _commands() -> click.Command:
    def build(name: str) -> click.Command:
        if name in PROBLEMS:
            return solve_command(PROBLEMS[name])
        return import_module(f"app.commands.{name}").command

    group = Commands(
        "seamflow",
        {name: problem.summary for name, problem in PROBLEMS.items()} | _TOOLS,
        build,
        help="Finite element solvers: from a gmsh mesh and a short case file to XDMF for ParaView.",
        epilog="'seamflow COMMAND --help' lists a command's flags. Every command runs under 'mpiexec -n N'.",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    return click.version_option(own_version(), "--version", message="seamflow %(version)s")(group)


def _share_cores(comm: MPI.Intracomm) -> None:
    """Each rank's BLAS would start a thread for every core. This must come before NumPy is imported."""
    if comm.size == 1:
        return
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    # A batch system may have bound each rank to cores of its own, or several ranks to one socket.
    users = Counter(core for theirs in machine.allgather(cores) for core in theirs)
    machine.Free()
    threads = max(1, int(sum(Fraction(1, users[core]) for core in cores)))
    if not any(variable in os.environ for variable in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))


def _prepare_streams(comm: MPI.Intracomm) -> None:
    """Only the first rank speaks, and no name is too foreign for its terminal."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if comm.rank > 0:
        sys.stdout = io.StringIO()


def _prepare_signals() -> None:
    """Let a signal end the process at once and without noise. Only publishing has anything to clean up."""
    # PETSc would answer a closed pipe or a polite kill with a crash report.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    if sys.stderr is not None:
        faulthandler.enable()
    # Python would wait for a factorisation to end.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)

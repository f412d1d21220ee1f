"""Commands and function calls in fresh processes, on any number of ranks with one thread each."""

import io
import os
import pickle
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent


def run_python(
    arguments: Sequence[object],
    *,
    ranks: int = 1,
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
    timeout: float | None = None,
) -> subprocess.CompletedProcess[str]:
    """Run this interpreter with the checkout on its path, and capture its output. ``env`` adds variables."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        command = [launcher, "-n", str(ranks), *command]
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    variables = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": path}
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=variables | dict(env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike a kill, this lets mpiexec take its ranks along
            output, errors = process.communicate()
            raise TimeoutError(f"{command} did not end in {timeout} s.\n{output}\n{errors}") from None
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def call[T](
    function: Callable[[], T],
    *,
    ranks: int = 1,
    env: Mapping[str, str] | None = None,
    timeout: float | None = None,
) -> T:
    """Rank 0's value of a module-level function, or of a ``partial`` of one, called on every rank.

    An exception that all ranks raise is raised here. One that only some raise gives a ``RuntimeError``.
    """
    main = sys.modules["__main__"]
    script = main.__spec__.name if main.__spec__ else getattr(main, "__file__", "")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "call").write_bytes(pickle.dumps(function))
        process = run_python(
            ["-m", "benchmarks.processes", folder, script], ranks=ranks, env=env, timeout=timeout
        )
        outcomes = [pickle.loads(path.read_bytes()) for path in sorted(folder.glob("rank*"))]
    if process.returncode or len(outcomes) != ranks or len({type(error) for _, error in outcomes}) > 1:
        raise RuntimeError(
            f"{function} did not end alike on all {ranks} ranks (exit code {process.returncode}).\n"
            f"{process.stdout}\n{process.stderr}"
        )
    print(process.stdout, end="")
    value, error = outcomes[0]
    if error is not None:
        error.add_note(process.stderr)
        raise error
    return value


class _Unpickler(pickle.Unpickler):
    """Finds the names of the caller's main script, which is not this process's."""

    def __init__(self, path: Path, script: str) -> None:
        super().__init__(io.BytesIO(path.read_bytes()))
        self._script = script

    def find_class(self, module: str, name: str) -> Any:
        if module != "__main__":
            return super().find_class(module, name)
        if self._script.endswith(".py"):
            return runpy.run_path(self._script)[name]
        return super().find_class(self._script, name)


def _serve(folder: Path, script: str) -> None:
    from mpi4py import MPI

    function = _Unpickler(folder / "call", script).load()
    comm = MPI.COMM_WORLD
    witnesses = comm.Dup()
    outcome: tuple[Any, Exception | None]
    try:
        value = function()
        outcome = (value if comm.rank == 0 else None, None)
    except BaseException as error:  # pytest's failures are no Exceptions
        traceback.print_exc()
        outcome = (None, error if isinstance(error, Exception) else AssertionError(str(error)))
    _meet(witnesses, patient=outcome[1] is None)
    (folder / f"rank{comm.rank:06}").write_bytes(pickle.dumps(outcome))


def _meet(comm: Any, *, patient: bool) -> None:
    """Wait for the other ranks. After a failure they may be stuck in a collective call, so not for long."""
    deadline = time.monotonic() + 20
    arrival = comm.Ibarrier()
    while not arrival.Test():
        if not patient and time.monotonic() > deadline:
            comm.Abort(1)
        time.sleep(0.005)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), sys.argv[2])

"""A case's own PETSc options."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from problems.toolkit.case.errors import CaseError

_log = logging.getLogger(__name__)


@contextmanager
def petsc_options(text: str, comm: MPI.Intracomm) -> Iterator[None]:
    """Put options into PETSc's database for the length of the block, and warn of those that nothing read.

    An error that PETSc raises meanwhile is put down to the options, and becomes a ``CaseError``.
    """
    if not text.strip():
        yield
        return
    if not text.lstrip().startswith("-"):
        raise CaseError(
            f"PETSc options start with a dash, as in '-ksp_monitor', but '{text}' does not. Add it."
        )

    from petsc4py import PETSc

    database = PETSc.Options()
    before = database.getAll()
    try:
        database.insertString(text)
        added = {key: value for key, value in database.getAll().items() if before.get(key, ...) != value}
        # PETSc itself looks for -log_view only when it starts.
        profile = added.get("log_view", ...) is None and database.hasName("log_view")
        if profile:
            PETSc.Log.begin()
        yield
        if profile:
            PETSc.Log.view(PETSc.Viewer.STDOUT(comm))
        if unused := [f"-{key}" for key in added if not comm.allreduce(database.used(key), op=MPI.LOR)]:
            _log.warning(
                "PETSc did not use %s. Check the spelling and the prefix; -ksp_view shows the prefixes.",
                ", ".join(unused),
            )
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1].partition("] ")[2].rstrip(".") or f"error {error.ierr}"
        raise CaseError(
            f"PETSc failed with the options '{text}': {cause}. Correct or remove them."
        ) from error
    finally:
        for key, value in database.getAll().items():
            if key not in before:
                del database[key]
            elif value != before[key]:
                database[key] = before[key]

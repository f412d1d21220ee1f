"""A case's own PETSc options."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from mpi4py import MPI

from pydantic import TypeAdapter

from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.settings import Settings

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


@contextmanager
def keys_from_options[S: Settings](settings: S) -> Iterator[S]:
    """The settings with the keys that PETSc's options give, and for the block a database without those.

    A run may solve in stages, each to a tolerance of its own. As a key, ``-ksp_rtol`` holds for the whole.
    """
    from petsc4py import PETSc

    database = PETSc.Options()
    given = {name: database.getString(name, "") for name in settings.petsc_names if database.hasName(name)}
    keys: dict[str, float] = {}
    for name, text in given.items():
        key = settings.petsc_names[name]
        field = type(settings).model_fields[key]
        kind: Any = Annotated[field.annotation, field]
        try:
            keys[key] = TypeAdapter(kind).validate_python(float(text))
        except ValueError:
            raise CaseError(f"'-{name} {text}' sets '{key}', which cannot have that value.") from None
        _log.info("PETSc's -%s sets %s to %g.", name, key, keys[key])
    for name in given:
        del database[name]
    try:
        yield settings.model_copy(update=keys) if keys else settings
    finally:
        for name, text in given.items():
            database[name] = text
            database.hasName(name)  # marks it as used

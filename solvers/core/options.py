"""Defaults for PETSc objects that a user's own options override."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

type Options = Mapping[str, str | int | float | bool]


@contextmanager
def default_options(prefix: str | None, defaults: Options) -> Iterator[None]:
    """Put the defaults that the user has not set into PETSc's database, for the length of the block."""
    database = PETSc.Options(prefix or None)
    added = [key for key in defaults if not database.hasName(key)]
    for key in added:
        database[key] = defaults[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]


def given_options(prefix: str | None, names: Iterable[str]) -> dict[str, str]:
    """Those of these options that the user has set under ``prefix``, with their values."""
    database = PETSc.Options(prefix or None)
    return {name: database.getString(name, "") for name in names if database.hasName(name)}


def create_pc(matrix: PETSc.Mat, prefix: str, defaults: Options) -> PETSc.PC:
    """A PC for ``matrix``, set up from the user's options under ``prefix`` and then from ``defaults``."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    with default_options(prefix, defaults):
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
    return pc

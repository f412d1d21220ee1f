"""Vectors whose local entries are those of several smaller vectors, one after another, as for a MATNEST."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.errors import SetupError


def split(x: PETSc.Vec, parts: Sequence[PETSc.Vec]) -> None:
    """Copy ``x`` into its parts."""
    if x.getSize() != (expected := sum(part.getSize() for part in parts)):
        raise SetupError(
            f"The preconditioner's blocks have {expected} rows, and the vector has {x.getSize()}."
        )
    start = 0
    with x.getBuffer(readonly=True) as values:
        for part in parts:
            stop = start + part.getLocalSize()
            part.array_w[:] = values[start:stop]
            start = stop


def join(parts: Sequence[PETSc.Vec], y: PETSc.Vec) -> None:
    """Copy the parts into ``y``."""
    with y.getBuffer() as values:
        np.concatenate([part.array_r for part in parts], out=values)


@contextmanager
def views(values: NDArray[np.float64], parts: Sequence[PETSc.Vec]) -> Iterator[None]:
    """Let the parts stand for consecutive pieces of ``values``, without a copy."""
    ends = np.cumsum([part.getLocalSize() for part in parts])
    for part, piece in zip(parts, np.split(values, ends[:-1]), strict=True):
        part.placeArray(piece)
    try:
        yield
    finally:
        for part in parts:
            part.resetArray()

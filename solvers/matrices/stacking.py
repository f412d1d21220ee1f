"""Vectors whose local entries are those of several smaller vectors, one after another, as for a MATNEST."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from solvers.core.errors import SetupError


class Stack:
    """Lends out the parts of an input and an output vector, without copies. ``like`` gives their layouts."""

    def __init__(self, like: Sequence[PETSc.Vec]) -> None:
        self._cuts = np.cumsum([vector.getLocalSize() for vector in like])[:-1]
        self._inputs, self._outputs = ([_placeholder(vector) for vector in like] for _ in range(2))
        self.sizes = sum(vector.getLocalSize() for vector in like), sum(vector.getSize() for vector in like)

    @contextmanager
    def __call__(self, x: PETSc.Vec, y: PETSc.Vec) -> Iterator[tuple[list[PETSc.Vec], list[PETSc.Vec]]]:
        """The parts of ``x``, which must not be changed, and those of ``y``."""
        if x.getSize() != self.sizes[1]:
            raise SetupError(f"The blocks have {self.sizes[1]} rows, and the vector has {x.getSize()}.")
        parts = self._inputs + self._outputs
        with x.getBuffer(readonly=True) as source, y.getBuffer() as target:
            for part, piece in zip(
                parts, np.split(source, self._cuts) + np.split(target, self._cuts), strict=True
            ):
                part.placeArray(piece)
            try:
                yield self._inputs, self._outputs
            finally:
                for part in parts:
                    part.resetArray()


def _placeholder(like: PETSc.Vec) -> PETSc.Vec:
    """A vector whose own array is never touched, and so takes no memory."""
    return PETSc.Vec().createWithArray(np.empty(like.getLocalSize()), like.getSizes(), comm=like.comm)

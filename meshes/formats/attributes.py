"""Groups from whole numbers on the cells, for formats that have no groups of their own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.preparation.elements import Block, Elements, Notes
from ranks.exchange import union
from ranks.slices import anywhere

UNSET = np.iinfo(np.int64).min
"""The tag of an element that is in no group."""

_LEGACY_UNSET = 2**32 - 1  # DOLFIN fills a mesh function with its type's largest number


def whole_numbers(values: NDArray[Any], comm: MPI.Intracomm = MPI.COMM_SELF) -> Indices | None:
    """The values as a flat array of tags, or None if some rank's are not whole numbers. Collective."""
    values = values.ravel()
    unset = (values == _LEGACY_UNSET) | (values >= 2.0**63)
    values = np.where(unset, 0, values)
    whole = values.dtype.kind in "iu" or ((abs(values) < 2**53).all() and (values == np.round(values)).all())
    return None if anywhere(comm, not whole) else np.where(unset, UNSET, values.astype(np.int64))


def by_tag(block: Block, tags: Indices, comm: MPI.Intracomm = MPI.COMM_SELF) -> Iterator[Block]:
    """The block's elements, with one unnamed group for each of all ranks' tags. Collective."""
    order = np.argsort(tags, kind="stable")
    numbers = sorted(union(comm, np.unique(tags).tolist()))
    starts = np.searchsorted(tags[order], np.array(numbers, tags.dtype))
    for number, rows in zip(numbers, np.split(order, starts)[1:], strict=True):
        yield Block(block.shape, block.nodes[rows], () if number == UNSET else ((number, None),))


def regions_from_field(elements: Elements, name: str) -> Elements:
    """The same mesh with the values of a cell field in place of its groups of cells. Collective."""
    field, dim, comm = elements.field(name), elements.dim, elements.comm
    tags = whole_numbers(field.read(), comm) if field.dim == dim else None
    if tags is None or anywhere(comm, len(tags) != sum(len(block.nodes) for block in field.cells)):
        raise MeshError(
            f"Its field '{name}' does not hold one whole number for each cell, so it cannot be "
            "'region_field'. A coefficient goes in a [data.NAME] table."
        )
    blocks = [replace(block, groups=()) if block.dim == dim else block for block in elements.blocks]
    for block, part in field.by_block(tags):
        blocks += by_tag(block, part, comm) if block.dim == dim else ()
    return replace(elements, blocks=blocks)


def note_choice(candidates: Sequence[str], notes: Notes) -> None:
    """Say which of several cell fields was taken for the regions: the first."""
    if len(candidates) > 1:
        notes.info(
            f"The regions come from the cell field '{candidates[0]}'. 'region_field' chooses another: "
            f"{', '.join(candidates[1:])}."
        )

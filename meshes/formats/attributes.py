"""Groups from whole numbers on the cells, for formats that have no groups of their own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.preparation.elements import Block, Elements, Notes

UNSET = np.iinfo(np.int64).min
"""The tag of an element that is in no group."""

_LEGACY_UNSET = 2**32 - 1  # DOLFIN fills a mesh function with its type's largest number


def whole_numbers(values: NDArray[Any]) -> Indices | None:
    """The values as a flat array of tags, or None if they are not whole numbers."""
    values = values.ravel()
    unset = (values == _LEGACY_UNSET) | (values >= 2.0**63)
    values = np.where(unset, 0, values)
    whole = values.dtype.kind in "iu" or ((abs(values) < 2**53).all() and (values == np.round(values)).all())
    return np.where(unset, UNSET, values.astype(np.int64)) if whole else None


def by_tag(block: Block, tags: Indices) -> Iterator[Block]:
    """The block's elements, with one unnamed group for each of their tags."""
    order = np.argsort(tags, kind="stable")
    numbers, starts = np.unique(tags[order], return_index=True)
    for number, rows in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
        yield Block(block.shape, block.nodes[rows], () if number == UNSET else ((number, None),))


def regions_from_field(elements: Elements, name: str) -> Elements:
    """The same mesh with the values of a cell field in place of its groups of cells."""
    field, dim = elements.field(name), elements.dim
    tags = whole_numbers(field.read()) if field.dim == dim else None
    if tags is None or len(tags) != sum(len(block.nodes) for block in field.cells):
        raise MeshError(
            f"Its field '{name}' does not hold one whole number for each cell, so it cannot be "
            "'region_field'. A coefficient goes in a [data.NAME] table."
        )
    blocks = [replace(block, groups=()) if block.dim == dim else block for block in elements.blocks]
    for block, part in field.by_block(tags):
        blocks += by_tag(block, part) if block.dim == dim else ()
    return replace(elements, blocks=blocks)


def note_choice(candidates: Sequence[str], notes: Notes) -> None:
    """Say which of several cell fields was taken for the regions: the first."""
    if len(candidates) > 1:
        notes.info(
            f"The regions come from the cell field '{candidates[0]}'. 'region_field' chooses another: "
            f"{', '.join(candidates[1:])}."
        )

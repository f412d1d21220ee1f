"""What a problem can tell of a case without solving it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from problems.toolkit.case.settings import Settings

if TYPE_CHECKING:
    from meshes.domain import Domain


@dataclass(frozen=True, kw_only=True)
class Preview:
    """A case on its mesh, the same on every rank.

    ``regions`` has the data of each region in words, and ``boundaries`` each condition, by the groups'
    labels. ``needed_bytes`` is what a solve adds to the mesh. ``cells`` is given if the mesh only outlines
    the real cells.
    """

    domain: Domain
    regions: Mapping[str, str] = field(default_factory=dict)
    boundaries: Mapping[str, str] = field(default_factory=dict)
    unknowns: int | None = None
    needed_bytes: float | None = None
    cells: int | None = None


def given(table: Any, *keys: str) -> dict[str, Any]:
    """Those of a table's ``keys`` that have a value; by default, of all its keys but ``where``."""
    keys = keys or tuple(key for key in type(table).model_fields if key != "where")
    return {key: value for key in keys if (value := getattr(table, key)) is not None}


def region_tables(settings: Settings) -> dict[str, dict[str, Any]]:
    """The values that the case gives each of its regions."""
    return {name: given(table) for name, table in getattr(settings, "regions", {}).items()}

"""What a problem returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from solvers.core.report import SolverReport

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from dolfinx.mesh import Mesh

type Fields = Mapping[str, Function]


@dataclass(frozen=True, kw_only=True)
class Grid:
    """Named fields on one mesh, in any finite element space; it becomes one XDMF file.

    ``frames()`` yields (time, fields) and may reuse its functions from one frame to the next. The time is
    None for a steady solution. The first field is the one to colour by. ``regions`` names the numbers in
    the field ``region``.
    """

    mesh: Mesh
    frames: Callable[[], Iterator[tuple[float | None, Fields]]]
    regions: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def steady(cls, mesh: Mesh, fields: Fields, regions: Mapping[int, str] | None = None) -> Grid:
        return cls(mesh=mesh, frames=lambda: iter([(None, fields)]), regions=regions or {})


@dataclass(frozen=True, kw_only=True)
class Result:
    """A solved case.

    ``quantities`` are plain numbers, lists and dicts, the same on every rank; they become the summary's
    top-level keys (``flux``, ``probes``, ``errors``, ...). ``grids`` and ``curves`` are keyed by file
    stem. A curve is a table of equally long columns, of which the first is the abscissa. ``boundaries``
    says in words what condition each boundary got.
    """

    unknowns: int
    solver: SolverReport
    quantities: Mapping[str, Any]
    grids: Mapping[str, Grid]
    curves: Mapping[str, Mapping[str, Sequence[float]]] = field(default_factory=dict)
    boundaries: Mapping[str, str] = field(default_factory=dict)

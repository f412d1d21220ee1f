"""Coefficients that a case gives once, or region by region."""

import logging
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.flow.boundaries import anywhere
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import parse, variables
from problems.toolkit.fem.groups import first_holders
from problems.toolkit.fem.symbolic import Scope
from problems.transport.settings import CaseSettings

_LOG = logging.getLogger(__name__)

_CHECKED_CELLS = 200_000  # on more, checking that a coefficient is finite costs as much as assembling it


class Part(NamedTuple):
    """The value that a coefficient has on some cells, and the case key that gives it."""

    key: str
    value: Any
    cells: NDArray[np.int32]


class Coefficients:
    """The case's coefficients as UFL. Collective."""

    def __init__(self, domain: Domain, settings: CaseSettings, scope: Scope) -> None:
        self._domain, self._settings, self._scope = domain, settings, scope
        self._groups = {name: domain.region(name) for name in settings.regions}
        self._parts: dict[str, list[Part]] = {}

    def __call__(
        self, name: str, *, shape: tuple[int, ...] = (), positive: bool = False
    ) -> ufl.core.expr.Expr:
        """One expression for the whole mesh, which selects each cell's value."""
        values = []
        for key, value, cells in self.parts(name):
            if name != "source" and self._scope.time is not None and uses_time(value):
                raise CaseError(f"{key} uses t, but only the source and boundary data may. Remove t.")
            sample = cells[:: 1 + len(cells) // _CHECKED_CELLS]
            values.append(self._scope(value, key, shape=shape, cells=sample))
            if positive:
                self._scope.require(value, key, lambda v: v > 0, "positive", cells=cells)
        if len(values) == 1:
            return values[0]
        choice = fem.Function(self._cellwise)
        for index, part in enumerate(self.parts(name)):
            choice.x.array[self._cellwise.dofmap.list[part.cells, 0]] = index
        return _select(choice, values, 0)

    def check_everywhere(self) -> None:
        """Raise ``CaseError`` if a coefficient is not finite. Building one checks a sample of the cells."""
        for parts in self._parts.values():
            for key, value, cells in parts:
                self._scope.check(value, key, cells=cells)

    def parts(self, name: str) -> list[Part]:
        """The disjoint sets of cells, ghosts included, on which the coefficient has one value."""
        if name not in self._parts:
            self._parts[name] = list(self._resolve(name))
        return self._parts[name]

    def _resolve(self, name: str) -> Iterator[Part]:
        mesh, settings = self._domain.mesh, self._settings
        given = {
            r: value for r, table in settings.regions.items() if (value := getattr(table, name)) is not None
        }
        groups = {region: self._groups[region].entities for region in given}
        holder = first_holders(
            self._domain,
            self._domain.dim,
            groups,
            agree=lambda a, b: given[a] == given[b],
            conflict=f"different values of {name}",
        )
        for index, (region, cells) in enumerate(groups.items()):
            yield Part(f"regions.{region}.{name}", given[region], cells[holder[cells] == index])

        free = holder < 0
        default = getattr(settings, name)
        if not anywhere(mesh, free):
            if name in settings.model_fields_set:
                _LOG.warning("'%s' has no effect: every region has its own. Set regions.NAME.%s.", name, name)
            return
        if default is None and name == "velocity":
            default = (0.0,) * self._domain.dim
        if default is None and name == "dispersivity":
            default = (0.0, 0.0)
        if default is None:
            bare = [group.label for group in self._domain.regions if anywhere(mesh, free[group.entities])]
            raise CaseError(f"The region '{bare[0]}' has no {name}. Give it there, or for the whole case.")
        yield Part(name, default, np.flatnonzero(free).astype(np.int32))

    @cached_property
    def _cellwise(self) -> fem.FunctionSpace:
        return fem.functionspace(self._domain.mesh, ("DG", 0))


def uses_time(value: Any) -> bool:
    """Whether an expression, or any in a list, has t in it."""
    return any("t" in variables(parse(item)) for item in (value if isinstance(value, tuple) else [value]))


def _select(choice: fem.Function, values: list[ufl.core.expr.Expr], first: int) -> ufl.core.expr.Expr:
    """``values[choice - first]``, by bisection, so that many regions do not nest deeply."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    lower, upper = _select(choice, values[:half], first), _select(choice, values[half:], first + half)
    return ufl.conditional(ufl.lt(choice, first + half - 0.5), lower, upper)

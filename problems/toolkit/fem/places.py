"""The regions, boundaries and membranes that a case chooses with ``where``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.collective import shared_errors
from meshes.data.source import show_box, show_point
from meshes.domain import Domain, matches
from meshes.selection import Entities, Kind, midpoints, with_ghosts, with_groups
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import check_names, evaluate, parse, variables
from problems.toolkit.case.settings import Placed, Settings
from problems.toolkit.fem.mesh_data import not_covered

type Array = NDArray[np.float64]

_ROUNDING = 1e-12
_CANDIDATES = {"regions": "cell", "boundaries": "facet on the outside", "membranes": "facet"}


@dataclass(frozen=True, eq=False)
class Choice:
    """What the ``where`` of the table ``name`` under ``key`` selects, ghosts included."""

    key: str
    name: str
    where: float | str
    kind: Kind
    entities: Entities


def with_places(domain: Domain, settings: Settings) -> Domain:
    """The domain with a group for each table of the case that has a ``where``. Collective."""
    return with_choices(domain, settings, choose(domain, settings))


def choose(domain: Domain, settings: Settings) -> list[Choice]:
    """What each ``where`` selects by the midpoints. Collective."""
    return [
        Choice(key, name, table.where, *_select(domain, key, name, table.where, settings.constants))
        for key in _CANDIDATES
        for name, table in getattr(settings, key, {}).items()
        if table.where is not None
    ]


def with_choices(domain: Domain, settings: Settings, choices: Sequence[Choice]) -> Domain:
    """The domain with a group for each choice. Collective."""
    chosen: dict[tuple[str, Kind], dict[str, Entities]] = {}
    for choice in choices:
        chosen.setdefault((choice.key, choice.kind), {})[choice.name] = choice.entities
    for (key, kind), groups in chosen.items():
        domain = _add(domain, kind, groups, key, getattr(settings, key))
    return domain


def _add(
    domain: Domain, kind: Kind, chosen: dict[str, Entities], key: str, tables: Mapping[str, Placed]
) -> Domain:
    named = {
        name: matches(getattr(domain, kind), name) for name, table in tables.items() if table.where is None
    }
    shared = {
        name: [
            g for other, groups in named.items() if not tables[name].displaces(tables[other]) for g in groups
        ]
        for name in chosen
    }
    domain = with_groups(domain, kind, chosen, shared)
    for name, groups in named.items():
        if groups and not matches(getattr(domain, kind), name):
            raise CaseError(
                f"Nothing is left of {key}.{name}: the 'where' of {' and '.join(chosen)} takes all of it. "
                "Remove its table, or narrow that 'where'."
            )
    return domain


def _select(
    domain: Domain, table: str, name: str, where: float | str, constants: Mapping[str, float]
) -> tuple[Kind, Entities]:
    """What kind of group the condition makes, and its members with their ghosts."""
    key, dim = f"{table}.{name}.where", domain.dim - (table != "regions")
    exterior, bounds = domain.exterior_facets, domain.bounds
    count = domain.mesh.topology.index_map(dim).size_local
    owned = exterior if table == "boundaries" else np.arange(count, dtype=np.int32)
    with shared_errors(domain.comm):
        owned = owned[_holds(where, midpoints(domain, dim, owned), domain, constants, key)]
    total, outside = domain.comm.allreduce(np.array([len(owned), np.isin(owned, exterior).sum()]))
    if not total:
        raise CaseError(
            f'{key} = "{where}" holds at the midpoint of no {_CANDIDATES[table]}. The mesh spans '
            f"{show_box(*bounds)}, in the coordinates after 'scale'."
        )
    if table == "membranes" and 0 < outside < total:
        raise CaseError(f"{key} holds both inside the mesh and on its outside. Narrow it to one of them.")
    kind: Kind = "regions" if table == "regions" else "boundaries" if outside else "interior"
    return kind, with_ghosts(domain, dim, owned)


def truth(where: float | str, x: Array, domain: Domain, constants: Mapping[str, float], key: str) -> Array:
    """The condition at the points ``x[i]``: 1, 0, or NaN where it is unknown, as beyond its data.

    ``domain.bounds`` must be known.
    """
    axes = "xyz"[: domain.dim]
    check_names(where, [*axes, *constants, *domain.data], key=key)
    # Row 0 has the points. Each further row moves them by a rounding error along one axis.
    moves = _ROUNDING * abs(domain.bounds).max() * np.eye(domain.dim + 1)[1:, :, None]
    names = dict(zip(axes, x.T[:, None] + moves, strict=True)) | dict(constants)
    for name in _data_in(where, domain, constants):
        values, covered = domain.data[name](x)
        names[name] = np.where(covered, values, np.nan)
    return abs(np.sign(evaluate(where, names, key=key, operations=_LOGIC)[0]))


def _holds(
    where: float | str, x: Array, domain: Domain, constants: Mapping[str, float], key: str
) -> NDArray[np.bool_]:
    """As ``truth``, which must be known."""
    result = truth(where, x, domain, constants, key)
    if np.isnan(result).any():
        point = x[np.isnan(result).argmax()]
        for name in _data_in(where, domain, constants):
            if not domain.data[name](point[None])[1][0]:
                raise not_covered(key, name, point, domain.data[name])
        raise CaseError(f"{key} is not a number at {show_point(point)}. Guard it with max(a, b).")
    return result != 0


def _data_in(where: float | str, domain: Domain, constants: Mapping[str, float]) -> list[str]:
    return sorted(variables(parse(where)) & set(domain.data) - set(constants))


def _comparison(test: Callable[[Array, Array], NDArray[np.bool_]]) -> Callable[[Any, Any], Array]:
    """``test`` gets the difference of the two sides, and how much of it rounding may have caused."""

    def compare(a: Any, b: Any) -> Array:
        gap = np.atleast_2d(a - b)
        slack = abs(gap[1:] - gap[0]).sum(axis=0) + _ROUNDING * abs(np.atleast_2d(b)[0])
        return np.where(np.isnan(gap[0]), np.nan, test(gap[0], np.nan_to_num(slack)))

    return compare


def _both(a: Any, b: Any) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, abs(np.sign(a) * np.sign(b)))


def _negation(a: Any) -> Array:
    return 1 - abs(np.sign(a))


# Sides that differ by rounding count as equal, and NaN stands for "unknown".
_LOGIC: dict[str, Callable[..., Any]] = {
    "<": _comparison(lambda gap, slack: gap < 0),
    ">": _comparison(lambda gap, slack: gap > 0),
    "<=": _comparison(lambda gap, slack: gap <= slack),
    ">=": _comparison(lambda gap, slack: gap >= -slack),
    "==": _comparison(lambda gap, slack: abs(gap) <= slack),
    "!=": _comparison(lambda gap, slack: abs(gap) > slack),
    "and": _both,
    "or": lambda a, b: _negation(_both(_negation(a), _negation(b))),
    "not": _negation,
    "where": lambda condition, a, b: np.where(np.isnan(condition), np.nan, np.where(condition, a, b)),
}

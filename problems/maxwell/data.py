"""A case's coefficients and boundary values, laid onto the mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.flow.boundaries import Patch, anywhere, describe_boundaries, exterior_facets
from problems.maxwell.settings import CaseSettings
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.groups import first_holders
from problems.toolkit.fem.symbolic import Scope

type Entities = NDArray[np.int32]

_WORDS = {"field": "tangential part of {}", "zero": "no tangential field"}


@dataclass(frozen=True)
class Piece:
    """The value of the case key ``key`` on some cells or facets, ghosts included."""

    key: str
    value: Any
    entities: Entities


def by_region(domain: Domain, settings: CaseSettings, key: str) -> list[Piece]:
    """Disjoint pieces for ``Rem``, ``source`` or ``divergence``, where it has a value. Collective."""
    cells = domain.mesh.topology.index_map(domain.dim)
    everywhere = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    default = Piece(key, getattr(settings, key), everywhere)
    pieces = _split(domain, "regions", settings.regions, key, default)
    return [piece for piece in pieces if piece.value is not None]


def by_boundary(domain: Domain, settings: CaseSettings) -> list[Piece]:
    """Disjoint pieces for the boundary's field. The last holds the facets that are not listed. Collective."""
    unlisted = settings.exact.field if settings.exact else (0.0,) * domain.dim
    default = Piece("exact.field", unlisted, exterior_facets(domain.mesh))
    return _split(domain, "boundaries", settings.boundaries, "field", default)


def _split(domain: Domain, table: str, entries: Mapping[str, Any], key: str, default: Piece) -> list[Piece]:
    """A piece for each entry that has the key, then the default on the rest."""
    find, dim = (domain.region, domain.dim) if table == "regions" else (domain.boundary, domain.dim - 1)
    values, groups = {}, {}
    for name, entry in entries.items():
        entities, value = find(name).entities, getattr(entry, key)
        if value is None:
            continue
        inside = np.isin(entities, default.entities)
        if not anywhere(domain.mesh, inside):
            raise CaseError(f"'{table}.{name}' holds no part of the mesh's {table}. Remove it.")
        values[name], groups[name] = value, entities[inside]
    holder = first_holders(
        domain, dim, groups, agree=lambda a, b: values[a] == values[b], conflict=f"different values of {key}"
    )
    pieces = [
        Piece(f"{table}.{name}.{key}", values[name], entities[holder[entities] == index])
        for index, (name, entities) in enumerate(groups.items())
    ]
    return [*pieces, Piece(default.key, default.value, default.entities[holder[default.entities] < 0])]


def boundary_values(space: fem.FunctionSpace, scope: Scope, pieces: Sequence[Piece]) -> fem.Function:
    """The pieces' values on their facets, and zero elsewhere. Earlier pieces win. Collective."""
    result, interpolant = fem.Function(space), fem.Function(space)
    for piece in reversed(pieces):
        scope(piece.value, piece.key, shape=tuple(space.value_shape), facets=piece.entities)
        dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, piece.entities)
        cells = np.flatnonzero(np.isin(space.dofmap.list, dofs).any(axis=1)).astype(np.int32)

        def values(x: NDArray[np.float64], value: Any = piece.value) -> NDArray[np.float64]:
            # The value need not exist away from its facets, but a NaN there would spread over the cell.
            return np.nan_to_num(scope.evaluate(value, x), posinf=0.0, neginf=0.0)

        interpolant.interpolate(values, cells)
        result.x.array[dofs] = interpolant.x.array[dofs]
    result.x.scatter_forward()
    return result


def describe(domain: Domain, pieces: Sequence[Piece]) -> dict[str, str]:
    """What each boundary got, listed or not. Collective."""
    patches = [Patch(p.key, "field" if any(p.value) else "zero", p.value, p.entities) for p in pieces]
    return describe_boundaries(domain, patches, words=_WORDS)

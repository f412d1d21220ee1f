"""A case's coefficients and boundary values, laid onto the mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain, Group
from problems.errors import CaseError
from problems.flow.boundaries import anywhere, exterior_facets
from problems.maxwell.settings import CaseSettings
from problems.symbolic import Scope

type Entities = NDArray[np.int32]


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
    pieces = _split(domain, domain.region, "regions", settings.regions, key, default)
    return [piece for piece in pieces if piece.value is not None]


def by_boundary(domain: Domain, settings: CaseSettings) -> list[Piece]:
    """Disjoint pieces for the boundary's field. The last holds the facets that are not listed. Collective."""
    unlisted = settings.exact.field if settings.exact else (0.0,) * domain.dim
    default = Piece("exact.field", unlisted, exterior_facets(domain.mesh))
    return _split(domain, domain.boundary, "boundaries", settings.boundaries, "field", default)


def _split(
    domain: Domain,
    find: Callable[[str], Group],
    table: str,
    entries: Mapping[str, Any],
    key: str,
    default: Piece,
) -> list[Piece]:
    """A piece for each entry that has the key, then the default on the rest."""
    pieces: list[Piece] = []
    rest = default.entities
    for name, entry in entries.items():
        entities, value = find(name).entities, getattr(entry, key)
        if value is None:
            continue
        if not anywhere(domain.mesh, np.isin(entities, default.entities)):
            raise CaseError(f"'{table}.{name}' holds no part of the mesh's {table}. Remove it.")
        piece = Piece(f"{table}.{name}.{key}", value, np.intersect1d(entities, rest))
        for other in pieces:
            if other.value != value and anywhere(domain.mesh, np.isin(entities, other.entities)):
                raise CaseError(
                    f"'{other.key}' and '{piece.key}' differ, and their groups overlap. "
                    "Remove one, or make the groups disjoint in the mesh."
                )
        pieces.append(piece)
        rest = np.setdiff1d(rest, entities)
    return [*pieces, Piece(default.key, default.value, rest)]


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


def describe_boundaries(domain: Domain, pieces: Sequence[Piece]) -> dict[str, str]:
    """What each boundary got, listed or not. Collective."""
    groups = {group.label: group.entities for group in domain.boundaries}
    groups["(unnamed)"] = np.setdiff1d(pieces[-1].entities, np.concatenate([[], *groups.values()]))
    words = {
        label: "; ".join(
            _in_words(piece) for piece in pieces if anywhere(domain.mesh, np.isin(facets, piece.entities))
        )
        for label, facets in groups.items()
    }
    return {label: text for label, text in words.items() if text}


def _in_words(piece: Piece) -> str:
    if not any(piece.value):
        return "no tangential field"
    components = (f"{item:g}" if isinstance(item, float) else item for item in piece.value)
    return f"tangential part of [{', '.join(components)}]"

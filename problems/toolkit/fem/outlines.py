"""Groups made by ``where``, on a mesh that is refined again and again.

A condition that follows the sides of the first mesh keeps what it chose there, whatever tolerance it was
written with. One that cuts through cells or facets is asked again at the midpoints of their descendants.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.adaptation.lineage import Lineage, sides_within
from meshes.adaptation.quadratic import Array, gradients, lattice, positions
from meshes.adaptation.vertices import owned_nodes, vertex_sums
from meshes.domain import Domain, matches
from meshes.interface import neighbours
from meshes.selection import Kind, midpoints, with_ghosts
from problems.toolkit.case.settings import Settings
from problems.toolkit.fem.places import Choice, truth

type Flags = NDArray[np.bool_]

_MARGIN = 1e-4
"""So near to the rim of a cell or facet, as a share of the way to its midpoint, a condition is not asked."""
_TOLERANCE = 0.1
"""So small a share of a facet around the corner from the chosen ones is a tolerance, as in x < 0.001."""
_IN_LINE = {"boundaries": 0.8, "interior": 1 - 1e-10}  # the squared cosine between normals
_KINDS: tuple[Kind, ...] = ("regions", "boundaries")
_BISECTIONS = 12
_CHUNK = 4000


@dataclass(frozen=True, eq=False)
class Outline:
    """A choice on one mesh. The methods are collective.

    ``chosen`` and ``unsettled`` have a row for each owned cell: one flag for a region, and otherwise one for
    each side. Only what is unsettled may change.
    """

    domain: Domain
    constants: Mapping[str, float]
    choice: Choice
    chosen: Flags
    unsettled: Flags

    @classmethod
    def of(cls, domain: Domain, constants: Mapping[str, float], choice: Choice) -> Self:
        """On the first mesh."""
        chosen = np.isin(_entities(domain, choice), choice.entities)
        candidates = np.ones_like(chosen)
        if choice.kind != "regions":
            candidates = (neighbours(domain.mesh)[1][: len(chosen)] < 0) == (choice.kind == "boundaries")
        outline = cls(domain, constants, choice, chosen, candidates)
        wrong = outline._wrong_shares()
        cuts = domain.comm.allreduce(wrong.any(), op=MPI.LOR)
        if choice.kind == "regions" or not cuts:
            return replace(outline, unsettled=candidates & cuts)
        cut = (wrong > 0) & (chosen | (wrong > _TOLERANCE) | outline._in_line_with(chosen))
        # An outline may also clip the facet next to a cut one, between the points that were asked.
        return replace(outline, unsettled=cut | candidates & outline._in_line_with(cut))

    def inherited(self, domain: Domain, lineage: Lineage) -> Self:
        """On the refined mesh."""
        flags = lineage.inherit(np.stack([self.chosen, self.unsettled], axis=2))
        if self.choice.kind != "regions":
            sides = sides_within(lineage.corners)[:, :, None]
            flags = np.take_along_axis(flags, sides, axis=1) & (sides >= 0)
        chosen, unsettled = flags[..., 0], flags[..., 1]
        new, entities = replace(self, domain=domain), _entities(domain, self.choice)
        dim = domain.dim - (self.choice.kind != "regions")
        domain.bounds  # noqa: B018  (collective on first use)
        anew = chosen.copy()
        answers = new._ask(midpoints(domain, dim, entities[unsettled]))
        anew[unsettled] = np.where(np.isnan(answers), chosen[unsettled], answers)
        # A shape that is smaller than the cells may lose its only midpoint. It then stays until they shrink.
        chosen = anew if domain.comm.allreduce(anew.any(), op=MPI.LOR) else chosen
        choice = replace(self.choice, entities=with_ghosts(domain, dim, entities[chosen]))
        return replace(new, choice=choice, chosen=chosen, unsettled=unsettled)

    def misfit(self) -> Array:
        """For each owned cell, the share of it or of its sides that is on the wrong side of the condition."""
        return self._wrong_shares().sum(axis=1)

    def _ask(self, x: Array) -> Array:
        choice, points = self.choice, x.reshape(-1, self.domain.dim)
        key = f"{choice.key}.{choice.name}.where"
        return truth(choice.where, points, self.domain, self.constants, key).reshape(x.shape[:-1])

    def _wrong_shares(self) -> Array:
        dim, shares = self.domain.dim, np.zeros(self.chosen.shape)
        x, nodes = self.domain.mesh.geometry.x[:, :dim], owned_nodes(self.domain.mesh)
        for column, unsettled in enumerate(self.unsettled.T):
            # Facets count as straight: on a curved wall, rounding would decide a condition like r < 1.
            corners = slice(None) if self.choice.kind == "regions" else np.delete(np.arange(dim + 1), column)
            rank = dim - (self.choice.kind != "regions")
            for cells in np.array_split(np.flatnonzero(unsettled), 1 + unsettled.sum() // _CHUNK):
                simplices = x[nodes[cells][:, corners]]
                shares[cells, column] = _wrong_share(self._ask, simplices, rank, self.chosen[cells, column])
        return shares

    def _in_line_with(self, facets: Flags) -> Flags:
        """The sides that touch some of ``facets``, and do not make a corner with them."""
        mesh, dim = self.domain.mesh, self.domain.dim
        x = mesh.geometry.x[owned_nodes(mesh)[:, : dim + 1], :dim]
        normals = gradients(x)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        squares = (normals[..., None] * normals[:, :, None]).reshape(len(x), dim + 1, dim * dim)
        has = 1 - np.eye(dim + 1)  # whether a side has a vertex
        sums = vertex_sums(mesh, has @ (squares * facets[..., None]))
        counts = sums[:, :, :: dim + 1].sum(axis=2)
        cosines = has * (squares @ sums.swapaxes(1, 2))
        return (cosines > _IN_LINE[self.choice.kind] * counts[:, None]).any(axis=2)


def staircase(domain: Domain, settings: Settings, solids: Sequence[str]) -> Array:
    """The ``misfit`` of the case's regions and boundaries, on a domain without the ``solids``. Collective.

    To save time, only cells at a region's border are asked.
    """
    beyond = neighbours(domain.mesh)[1][: len(owned_nodes(domain.mesh))]
    domain.bounds  # noqa: B018  (collective on first use)
    shares, constants = np.zeros(len(beyond)), settings.constants
    for kind in _KINDS:
        for name, table in getattr(settings, kind).items():
            # The solids' surfaces were no candidates when the boundaries were chosen.
            if table.where is None or (solids and kind == "boundaries"):
                continue
            groups = [group.entities for group in matches(getattr(domain, kind), name)]
            choice = Choice(kind, name, table.where, kind, np.concatenate([*groups, np.zeros(0, np.int32)]))
            if kind == "boundaries":
                shares += Outline.of(domain, constants, choice).misfit()
                continue
            chosen = np.isin(_entities(domain, choice), choice.entities)
            border = np.where(beyond < 0, name in solids, np.isin(beyond, choice.entities) != chosen)
            outline = Outline(domain, constants, choice, chosen, border.any(axis=1, keepdims=True))
            shares += outline.misfit() * (2 if name in solids else 1)  # the solid's cells hold as much fluid
    return shares


def _entities(domain: Domain, choice: Choice) -> NDArray[np.int32]:
    """The owned cells as a column, or their facets."""
    count = domain.mesh.topology.index_map(domain.dim).size_local
    if choice.kind == "regions":
        return np.arange(count, dtype=np.int32)[:, None]
    return neighbours(domain.mesh)[0][:count]


def _wrong_share(ask: Callable[[Array], Array], nodes: Array, dim: int, chosen: Flags) -> Array:
    """The share of each simplex in which the condition is not as ``chosen``.

    It is measured along rays from the midpoint, up to where the answer first changes.
    """
    rim = lattice(dim, 4 if dim < 3 else 3)
    rim = rim[(rim == 0).any(axis=1)]
    centre = np.full((1, dim + 1), 1 / (dim + 1))
    radii = np.array([0.0, 0.5, 1 - _MARGIN])
    x = positions(nodes, np.vstack([centre, *(centre + radius * (rim - centre) for radius in radii[1:])]))
    answers = ask(x)
    middle = np.where(np.isnan(answers[:, 0]), chosen, answers[:, 0])
    changes = (answers[:, 1:] == 1 - middle[:, None]).reshape(len(nodes), 2, len(rim))
    cells, rays = np.nonzero(changes.any(axis=1))
    outer = (~changes[cells, 0, rays]).astype(int)
    start, end = x[cells, outer * (1 + rays)], x[cells, 1 + outer * len(rim) + rays]
    along = np.full(len(cells), 0.5)
    for step in range(2, _BISECTIONS + 2):
        beyond = ask(start + along[:, None] * (end - start)) == 1 - middle[cells]
        along += np.where(beyond, -1, 1) / 2**step
    reach = radii[outer] + along * np.diff(radii)[outer]
    shares = np.bincount(cells, 1 - reach**dim, len(nodes)) / len(rim)
    return np.where(middle == chosen, shares, 1 - shares)

"""A case's domain, refined step by step where a solver asks for it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from meshes.adaptation.lineage import Lineage, Move, Rows
from meshes.adaptation.local import refine_at
from meshes.domain import Domain
from meshes.solids import without_regions
from problems.toolkit.case.context import Context
from problems.toolkit.case.settings import Settings
from problems.toolkit.fem.domain import load_domain

type Array = NDArray[np.float64]


class AdaptiveMesh:
    """The case's domain without the regions ``solids``. Collective, as are the methods."""

    def __init__(self, settings: Settings, context: Context, solids: Sequence[str] = ()) -> None:
        self._context, self._solids = context, solids
        whole = load_domain(settings, context)
        with context.stage("mesh"):
            self._level = self._previous = _Level(whole, solids)

    @property
    def domain(self) -> Domain:
        return self._level.domain

    def refine(self, halvings: NDArray[np.integer]) -> Lineage:
        """Halve the edges at each local vertex ``v`` of the domain, ``halvings[v]`` times over.

        A cell whose ancestor was solid inherits zeros.
        """
        old, dim = self._level, self.domain.dim
        with self._context.stage("mesh"):
            vertices = old.domain.mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
            whole, lineage = refine_at(old.whole, old.to_whole(halvings[vertices[: _owned(old.domain)]]))
            new = _Level(whole, self._solids)
            self._previous, self._level = old, new
            return Lineage(
                new.from_whole(lineage.corners),
                lambda rows: new.from_whole(lineage.inherit(old.to_whole(rows))),
            )

    def undo(self) -> None:
        """Go back to the domain before the last ``refine``."""
        self._level = self._previous

    def misfit(self) -> Array:
        """For each owned cell, the volume between its sides and the true geometry, over its own volume."""
        return np.zeros(_owned(self.domain))


class _Level:
    """A domain with its solids and without, and the way between rows for the owned cells of the two."""

    def __init__(self, whole: Domain, solids: Sequence[str]) -> None:
        self.whole, self.domain = whole, without_regions(whole, solids)
        self._move = None
        if solids:
            gone = np.concatenate([whole.region(name).entities for name in solids])
            self._stays = ~np.isin(np.arange(_owned(whole)), gone)
            self._move = Move(self.domain.mesh, int(self._stays.sum()))

    def from_whole(self, rows: Rows) -> Rows:
        return self._move.forward(rows[self._stays]) if self._move else rows

    def to_whole(self, rows: Rows) -> Rows:
        if not self._move:
            return rows
        padded = np.zeros((len(self._stays), *rows.shape[1:]), dtype=rows.dtype)
        padded[self._stays] = self._move.back(rows)
        return padded


def _owned(domain: Domain) -> int:
    return domain.mesh.topology.index_map(domain.dim).size_local

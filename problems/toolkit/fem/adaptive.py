"""A case's domain, refined step by step where a solver asks for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from meshes.adaptation.fitting import Fit
from meshes.adaptation.lineage import Lineage, Move, Rows
from meshes.adaptation.local import refine_at
from meshes.adaptation.quadratic import Array, determinants, spans
from meshes.adaptation.vertices import owned_nodes, owned_vertices, vertex_sums
from meshes.domain import Domain
from meshes.formats.via_gmsh.worker_process import kept_workers
from meshes.refinement import refine
from meshes.solids import without_regions
from problems.toolkit.case.context import Context
from problems.toolkit.case.settings import Settings
from problems.toolkit.fem.domain import coarse_domain
from problems.toolkit.fem.inputs import with_data
from problems.toolkit.fem.lines import locate_lines
from problems.toolkit.fem.outlines import Outline
from problems.toolkit.fem.places import choose, with_choices


class AdaptiveMesh:
    """The case's domain without the regions ``solids``. Collective, as are the methods.

    It tends to the geometry that the case describes: the curves and surfaces of a script or a CAD file, and
    the conditions of ``where``. Its cells are of second order if any of those curves or surfaces is not flat.
    """

    def __init__(self, settings: Settings, context: Context, solids: Sequence[str] = ()) -> None:
        self._context = context
        with context.stage("mesh"):
            bare, fit = _fitted(settings, context)
            bare = with_data(bare, settings, context)
            outlines = [Outline.of(bare, settings.constants, choice) for choice in choose(bare, settings)]
            locate_lines(bare.mesh, settings.lines)  # so that a misplaced one is found before the solve
            self._level = self._previous = _Level(settings, solids, bare, fit, outlines)
            self.domain = self._level.domain

    def refine(self, halvings: NDArray[np.integer]) -> Lineage:
        """Halve the edges at each local vertex ``v`` of the domain, ``halvings[v]`` times over.

        The lineage holds between reference cells: nodes may have moved since, towards the true geometry.
        A cell whose ancestor was solid inherits zeros.
        """
        old = self._level
        with self._context.stage("refine"):
            counts = old.to_whole(halvings[owned_vertices(old.domain.mesh)])
            counts = np.maximum(counts, old.hidden[:, None])
            bare, lineage = refine_at(old.bare, counts)
            if fit := old.fit and old.fit.inherited(lineage):
                fit.snap(bare.mesh)
            outlines = [outline.inherited(bare, lineage) for outline in old.outlines]
            new = replace(old, bare=bare, fit=fit, outlines=outlines)
            corners = new.from_whole(lineage.corners)
            self._previous, self._level, self.domain = old, new, new.domain
        return Lineage(corners, lambda rows: new.from_whole(lineage.inherit(old.to_whole(rows))))

    def undo(self) -> None:
        """Go back to the domain before the last ``refine``."""
        self._level, self.domain = self._previous, self._previous.domain

    def misfit(self, jagged: float = 1.0) -> Array:
        """For each owned cell, the volume between its sides and the true geometry, over its own volume.

        What a solid cell holds wrongly counts for the cells that touch it. The volume at a staircase of
        ``where`` counts ``jagged`` times.
        """
        with self._context.stage("refine"):
            level = self._level
            rounded = level.fit.misfit(level.bare.mesh) if level.fit else 0.0
            return level.from_whole(rounded + jagged * level.staircase)


def _fitted(settings: Settings, context: Context) -> tuple[Domain, Fit | None]:
    """The case's mesh after its key ``refine``, with the groups that it brings."""
    with kept_workers() as workers:
        domain = coarse_domain(settings, context)
    fit = Fit.of(domain.mesh, workers[0] if workers else None, settings.scale)
    if fit is None:
        for _ in range(settings.refine):
            domain = refine(domain)
        return domain, None
    is_straight = owned_nodes(domain.mesh).shape[1] == domain.dim + 1
    if not is_straight:
        fit.snap(domain.mesh)
    for halvings in [0] * is_straight + [1] * settings.refine:
        domain, lineage = refine_at(domain, np.full(owned_vertices(domain.mesh).shape, halvings), order=2)
        fit = fit.inherited(lineage)
        fit.snap(domain.mesh)
    return domain, fit


@dataclass(frozen=True, eq=False)
class _Level:
    """One mesh: ``bare`` of the groups of ``where``, ``whole`` with them, and the ``domain`` without solids.

    Solid cells are refined too, since they may turn out to hold fluid. Arrays are by owned cell of the whole.
    The properties are collective on first use.
    """

    settings: Settings
    solids: Sequence[str]
    bare: Domain
    fit: Fit | None
    outlines: list[Outline]

    @cached_property
    def whole(self) -> Domain:
        return with_choices(self.bare, self.settings, [outline.choice for outline in self.outlines])

    @cached_property
    def domain(self) -> Domain:
        return without_regions(self.whole, self.solids)

    def from_whole(self, rows: Rows) -> Rows:
        return self._move.forward(rows[self._stays]) if self._move else rows

    def to_whole(self, rows: Rows) -> Rows:
        if not self._move:
            return rows
        padded = np.zeros((len(self._stays), *rows.shape[1:]), dtype=rows.dtype)
        padded[self._stays] = self._move.back(rows)
        return padded

    @cached_property
    def staircase(self) -> Array:
        mesh, comm, stays = self.bare.mesh, self.bare.comm, self._stays
        shares = sum(self._wrong.values(), np.zeros(len(stays)))
        if not self.solids:
            return shares
        volumes = abs(determinants(spans(mesh.geometry.x[owned_nodes(mesh), : self.bare.dim])))
        lost, around = self._lost * volumes, self._fluid_around
        parts = lost / np.maximum(around.sum(axis=1), 1)
        taken = vertex_sums(mesh, parts[:, None, None] * np.ones((*around.shape, 1))).sum(axis=(1, 2))
        hidden, total = comm.allreduce(np.array([lost[self.hidden].sum(), volumes[stays].sum()]))
        return shares + taken / volumes + hidden / total

    @cached_property
    def hidden(self) -> NDArray[np.bool_]:
        """The solid cells that hold some fluid, and that no refinement of the domain reaches."""
        return (self._lost > 0) & ~self._fluid_around.any(axis=1) if self.solids else ~self._stays

    @cached_property
    def _wrong(self) -> dict[Outline, Array]:
        return {outline: outline.misfit() for outline in self.outlines}

    @cached_property
    def _lost(self) -> Array:
        """The share of each solid cell that should not be solid."""
        shares = np.where(self._stays, 0.0, 1.0)
        regions = {o.choice.name: o for o in self.outlines if o.choice.kind == "regions"}
        carved = sum(self._wrong[outline] for name, outline in regions.items() if name not in self.solids)
        for name in self.solids:
            cells = self._cells_of(name)
            wrong = self._wrong[regions[name]] if name in regions else carved
            shares[cells] = np.minimum(shares, wrong)[cells]
        return shares

    @cached_property
    def _fluid_around(self) -> Array:
        """How many cells of the domain meet at each vertex of each cell."""
        ones = np.ones((1, self.bare.dim + 1, 1))
        return vertex_sums(self.bare.mesh, self._stays[:, None, None] * ones)[:, :, 0]

    @cached_property
    def _stays(self) -> NDArray[np.bool_]:
        stays = np.ones(len(owned_nodes(self.bare.mesh)), dtype=bool)
        for name in self.solids:
            stays[self._cells_of(name)] = False
        return stays

    @cached_property
    def _move(self) -> Move | None:
        return Move(self.domain.mesh, int(self._stays.sum())) if self.solids else None

    def _cells_of(self, region: str) -> NDArray[np.int32]:
        cells = self.whole.region(region).entities
        return cells[cells < len(owned_nodes(self.bare.mesh))]

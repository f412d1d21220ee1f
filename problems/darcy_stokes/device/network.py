"""The device as a network: its compartments, how well their borders conduct, and a level for each."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import compute_midpoints
from numpy.typing import NDArray

from problems.darcy_stokes.device.medium import Medium
from problems.darcy_stokes.device.spaces import Array, Spaces
from problems.flow.boundaries import Patch
from problems.flow.compartments import OUTSIDE, Compartments
from problems.flow.hydrostatics import Hydrostatics
from problems.toolkit.fem.quadrature import FacetRule
from problems.toolkit.fem.symbolic import Scope
from ranks.exchange import union
from solvers.saddle.levels import Levels

_FLOATING = 1e-2  # a branch's leak over the conductance of one of its cells
_BEYOND_ROUNDING = 1e-7  # the same, below which a Laplacian loses the level
_BEYOND_FACTORS = 1e-12  # and below which even its factors do
_MANY = 8


class Network:
    """Collective. Conductances are flux over pressure, times the viscosity.

    Its ``count`` nodes are the compartments, and then the membranes: one for each pair of compartments and
    each permeance. ``skins`` has each face's membrane, or -1, and ``links`` the neighbouring nodes, both
    ways.

    For each compartment, ``permeability`` is that of its most open cell, and infinite in the fluid.
    ``floating`` is the conductance out of its branch where that is small beside its own, and else infinite.
    """

    def __init__(
        self, spaces: Spaces, medium: Medium, patches: Sequence[Patch], permeances: Array, scope: Scope
    ) -> None:
        self._medium, self._mesh, sizes = medium, spaces.mesh, spaces.basis.volumes ** (1 / spaces.dim)
        self.compartments = pieces = Compartments(spaces.mesh, medium.kinds(), permeances)
        with np.errstate(divide="ignore"):
            self.permeability = pieces.max(1 / medium.tightness)
            self.darcy = pieces.max(medium.porous.astype(float)) > 0
            self.resistances = 1 / permeances[pieces.facets]
            """Each face's 1 / A."""

        # From centre to centre of the two cells at a face. Fluid counts as a duct one cell wide.
        x, normals = FacetRule.of_degree(spaces.mesh.basix_cell(), 1).on(spaces.mesh, pieces.faces)
        areas = np.linalg.norm(normals[:, 0], axis=1)
        drag = medium.tightness + ~medium.porous / sizes**2
        halves = np.append(drag * spaces.basis.volumes, 0.0)
        series = (
            halves[pieces.faces[:, 0]] + halves[pieces.beyond]
        ) / areas + self.resistances / medium.fluid.mu
        self.areas = areas * spaces.weight(x[:, 0])
        weights = np.array([part.weight for part in medium.parts])[medium.part]
        self.rest = Hydrostatics(pieces, self.areas / series, weights, patches, scope, spaces.rule)
        self._unit = spaces.divergence.unit
        self._join()

        own = spaces.volumes / sizes**2 / drag
        self._anchors, rows = pieces.representatives(own), spaces.divergence.rows
        labels = pieces.label[: pieces.owned]
        self.levels = Levels(pieces.comm, rows.size, rows[:, 0], labels, self._anchors, self.rest.parents)
        leaks = self._leaks()
        # Where K varies, a cell that counts as tight may be open in part, and leak far more than estimated.
        unsure = pieces.max(np.array([float(part.varies) for part in medium.parts])[medium.part]) > 0
        bound = np.where(unsure, _BEYOND_ROUNDING, _FLOATING) * pieces.max(own)
        self.riddled = bool(np.count_nonzero((leaks > 0) & (leaks < bound)) > _MANY)
        """Whether so many pockets would float that their levels move together, which only exact patches
        see."""
        if self.riddled:
            bound = _BEYOND_FACTORS * pieces.max(own)
        self.floating = np.where((leaks > 0) & (leaks < bound), leaks, np.inf)
        self.grounded: NDArray[np.bool_] = np.isfinite(self.floating) | (leaks == 0)
        """The compartments whose level a Laplacian cannot find: those that float, and a closed root."""

    def split(self, pressure: Array) -> tuple[Array, Array]:
        """A pressure in the basis of ``levels`` as the compartments' levels, and a rest in the usual one."""
        levels, rest = self.levels.split(pressure)
        return levels * self._unit, rest

    def pressure(self, levels: Array, cells: NDArray[np.integer], x: Array) -> Array:
        """The pressure of rest plus the ``levels``, at the points ``x[i, :]`` of the cells ``cells[i]``."""
        return self.rest.pressure(cells, x) + levels[self.compartments.label[cells], None]

    def describe(self, piece: int) -> str:
        """A node, for a message. Collective."""
        if piece >= self.compartments.count:
            return "a membrane of " + self.describe(int(self.links[1, self.links[0] == piece][0]))
        cells = self._anchors[self.compartments.label[self._anchors] == piece].astype(np.int32)
        dim, words = self._mesh.topology.dim, []
        for cell, x in zip(cells, compute_midpoints(self._mesh, dim, cells), strict=True):
            part, place = self._medium.parts[self._medium.part[cell]], ", ".join(f"{c:.3g}" for c in x[:dim])
            words.append(
                f"the {'porous material' if part.K is not None else 'fluid'} of '{part.name}' at ({place})"
            )
        return self._mesh.comm.allreduce(words)[0]

    def _join(self) -> None:
        pieces, coated = self.compartments, (self.resistances > 0) & np.isfinite(self.resistances)
        keys = np.column_stack([*np.sort([pieces.inner, pieces.outer], axis=0), self.resistances])[coated]
        distinct, kind = np.unique(keys, axis=0, return_inverse=True)
        rows = list(map(tuple, distinct.tolist()))
        membranes = {row: number for number, row in enumerate(sorted(union(pieces.comm, rows)))}
        self.count, self.skins = pieces.count + len(membranes), np.full(coated.size, -1)
        self.skins[coated] = pieces.count + np.array([membranes[row] for row in rows], int)[kind.ravel()]
        self.beyond = np.where(coated, self.skins, pieces.outer)
        """The node that each face leads to."""
        pairs = np.unique([pieces.inner, self.beyond], axis=1)
        everywhere = union(pieces.comm, map(tuple, pairs.T[pairs[1] != OUTSIDE].tolist()))
        pairs = np.array(list(everywhere), int).reshape(-1, 2).T
        self.links = np.unique(np.hstack([pairs, pairs[::-1]]), axis=1)

    def _leaks(self) -> Array:
        """The conductance of the borders that lead out of each branch."""
        (near, far, conductance), branches = self.rest.borders, self.levels.branches.tocsc()
        inside = branches[:, near]
        return (inside - inside.multiply(branches[:, far]).multiply(far != OUTSIDE)) @ conductance

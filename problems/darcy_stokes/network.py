"""The device as a network: its compartments, how well their borders conduct, and a level for each."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import compute_midpoints
from numpy.typing import NDArray

from problems.darcy_stokes.medium import Medium
from problems.darcy_stokes.spaces import Array, Spaces
from problems.flow.boundaries import Patch
from problems.flow.compartments import OUTSIDE, Compartments
from problems.flow.hydrostatics import Hydrostatics
from problems.toolkit.fem.quadrature import FacetRule
from problems.toolkit.fem.symbolic import Scope
from solvers.saddle.levels import Levels

_FLOATING = 1e-2  # a branch's leak over the conductance of one of its cells


class Network:
    """Collective. Conductances are flux over pressure, times the viscosity.

    For each compartment, ``permeability`` is that of its most open cell, and infinite in the fluid.
    ``floating`` is the conductance out of its branch where that is small beside its own, and else infinite.
    """

    def __init__(
        self, spaces: Spaces, medium: Medium, patches: Sequence[Patch], scope: Scope, rule: FacetRule
    ) -> None:
        self._medium, self._mesh, volumes = medium, spaces.mesh, spaces.basis.volumes
        tightness = medium.tightness
        self.compartments = pieces = Compartments(spaces.mesh, medium.kinds())
        with np.errstate(divide="ignore"):
            self.permeability = pieces.max(1 / tightness)

        # From centre to centre of the two cells at a face. Fluid counts as a duct one cell wide.
        centre = FacetRule.of_degree(spaces.mesh.basix_cell(), 1)
        areas = np.linalg.norm(centre.on(spaces.mesh, pieces.faces)[1][:, 0], axis=1)
        drag = np.where(medium.porous, tightness, volumes ** (-2 / spaces.dim))
        halves = np.append(drag * volumes, 0.0)
        conductances = areas**2 / (halves[pieces.faces[:, 0]] + halves[pieces.beyond])
        weights = np.array([part.weight for part in medium.parts])[medium.part]
        self.rest = Hydrostatics(pieces, conductances, weights, patches, scope, rule)

        own = volumes ** (1 - 2 / spaces.dim) / drag
        self._anchors, rows = pieces.representatives(own), spaces.divergence.rows
        labels = pieces.label[: pieces.owned]
        self.levels = Levels(pieces.comm, rows.size, rows[:, 0], labels, self._anchors, self.rest.parents)
        leaks = self._leaks()
        self.floating = np.where((leaks > 0) & (leaks < _FLOATING * pieces.max(own)), leaks, np.inf)
        self.grounded: NDArray[np.bool_] = np.isfinite(self.floating) | (leaks == 0)
        """The compartments whose level a Laplacian cannot find: those that float, and a closed root."""

    def pressure(self, levels: Array, cells: NDArray[np.integer], x: Array) -> Array:
        """The pressure of rest plus the ``levels``, at the points ``x[i, :]`` of the cells ``cells[i]``."""
        return self.rest.pressure(cells, x) + levels[self.compartments.label[cells], None]

    def describe(self, piece: int) -> str:
        """A compartment, for a message. Collective."""
        cells = self._anchors[self.compartments.label[self._anchors] == piece].astype(np.int32)
        dim, words = self._mesh.topology.dim, []
        for cell, x in zip(cells, compute_midpoints(self._mesh, dim, cells), strict=True):
            part, place = self._medium.parts[self._medium.part[cell]], ", ".join(f"{c:.3g}" for c in x[:dim])
            words.append(f"the {'porous material' if part.porous else 'fluid'} of '{part.name}' at ({place})")
        return self._mesh.comm.allreduce(words)[0]

    def _leaks(self) -> Array:
        """The conductance of the borders that lead out of each branch."""
        (near, far, conductance), branches = self.rest.borders, self.levels.branches.tocsc()
        inside = branches[:, near]
        return (inside - inside.multiply(branches[:, far]).multiply(far != OUTSIDE)) @ conductance

"""The linear system, with the multiplier eliminated and a level for each compartment."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

from problems.darcy_stokes.model import Model
from problems.darcy_stokes.spaces import Array
from problems.flow.compartments import OUTSIDE
from solvers.elements.nodal.assembly import assemble
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.matrices.symmetric_matrix import SymmetricMatrix

_CANCELLED = 1e-13  # prescribed flows that balance to this share of their sum balance exactly


@dataclass(frozen=True)
class Solution:
    """One velocity on the whole mesh, at its local unknowns; the owned pressures and multipliers.

    Those two come on top of the pressure of rest, and of each compartment's entry in ``levels``.
    """

    velocity: Array
    pressure: Array
    multiplier: Array
    levels: Array


class System:
    """[[A, B^T], [B, 0]] on one velocity space for both kinds of region. Collective, as are the methods.

    The multiplier only makes the two normal velocities equal, unknown by unknown. Sharing those unknowns
    gives the same solution, from which the multiplier follows facet by facet.

    ``constraint`` is B, in the basis of the network's levels, and ``divergence`` is B in the usual basis.
    ``diagonal`` is positive: that of A, then an estimate of the Schur complement's. ``part`` says which
    compartment's flow each row governs; an anchor's row has its compartment plus their number.
    """

    def __init__(self, model: Model) -> None:
        self.model, spaces, levels = model, model.spaces, model.network.levels
        self.numbering = numbering = Numbering(spaces.basis, model.free)
        self.stiffness, lift = assemble([*model.forms(False), *model.forms(True)], numbering, model.known)
        self.drag, drag_lift = assemble(model.forms(True), numbering, model.known)
        rows = spaces.divergence.matrix(numbering)
        self.divergence = from_scipy(numbering.comm, rows, numbering.size)
        self.constraint = B = from_scipy(numbering.comm, levels.constraint(rows), numbering.size)
        self.trace = numbering.columns(spaces.trace) if spaces.trace else None
        blocks = [[self.stiffness.as_mat(), PETSc.Mat().createTranspose(B)], [B, None]]
        self.matrix = PETSc.Mat().createNest(blocks, comm=numbering.comm)

        porous_load = numbering.gather(model.load(porous=True))
        self._porous_rhs = porous_load + drag_lift
        diagonal = self.stiffness.diagonal()
        schur = _schur_diagonal(B, diagonal)
        self.diagonal = np.r_[diagonal, np.where(schur > 0, schur, 1.0)]  # a closed domain has an empty row
        self.part = self._parts(2 * self.drag.diagonal() > diagonal)
        self.rhs = PETSc.Vec().createMPI((self.part.size, None), comm=numbering.comm)
        self.rhs.array[:] = np.r_[numbering.gather(model.load(False)) + porous_load + lift, self._supply()]

    def split(self, x: PETSc.Vec) -> tuple[Array, Array]:
        """This rank's velocities and pressures."""
        return x.array_r[: self.numbering.size], x.array_r[self.numbering.size :]

    def velocity(self, x: PETSc.Vec) -> Array:
        """At all local unknowns."""
        return self.numbering.spread(self.split(x)[0]) + self.model.known

    def dissipation(self, x: PETSc.Vec) -> Array:
        """In each compartment. The fluid's leaves out the rows that drag rules, which would drown it."""
        network, u = self.model.network, self.split(x)[0]
        part = self.part[: u.size]
        fluid = np.isinf(network.permeability)[part]
        forces = np.where(fluid, _product(self.stiffness, u * fluid), _product(self.drag, u))
        return np.abs(network.compartments.sum(u * forces, part))

    def solution(self, x: PETSc.Vec) -> Solution:
        u, p = self.split(x)
        levels, rest = self.model.network.levels.split(p)
        return Solution(
            self.velocity(x), rest, self._multiplier(u, rest), levels * self.model.spaces.divergence.unit
        )

    def _supply(self) -> Array:
        model, levels = self.model, self.model.network.levels
        supply = -model.sources - model.spaces.divergence.of(model.known)
        net, gross = levels.totals(supply), levels.totals(np.abs(supply))
        net[np.abs(net) <= _CANCELLED * gross] = 0.0
        if model.conditions.closed:
            net[model.network.rest.parents == OUTSIDE] = 0.0
        supply[levels.rows] = net[levels.pieces]
        return supply

    def _parts(self, dragged: NDArray[np.bool_]) -> NDArray[np.int32]:
        """A velocity on a border goes with the tighter side, unless viscosity rules its row."""
        spaces, network = self.model.spaces, self.model.network
        pieces, K, basis = network.compartments, network.permeability, spaces.basis
        shared = pieces.outer != OUTSIDE
        dofs = basis.on_facets(pieces.faces[shared])
        first, second = np.sort([pieces.inner[shared], pieces.outer[shared]], axis=0)
        tight, loose = np.where(K[first] <= K[second], [first, second], [second, first])
        velocities = np.zeros(basis.size)
        velocities[basis.dofs] = pieces.label[:, None]
        viscous = np.isinf(K[loose, None]) & (self.numbering.spread(dragged.astype(float))[dofs] == 0)
        velocities[dofs] = np.where(viscous, loose[:, None], tight[:, None])
        pressures = pieces.label[spaces.pressure_cells]
        pressures[network.levels.rows] += pieces.count
        return np.r_[self.numbering.gather(velocities), pressures].astype(np.int32)

    def _multiplier(self, u: Array, p: Array) -> Array:
        """Solve Darcy's law on the interface, C^T lambda = A u + B^T p - f, by its normal equations."""
        if self.trace is None:
            return np.empty(0)
        force, pressure = self.divergence.createVecs()
        pressure.array[:] = p * self.model.medium.porous[self.model.spaces.pressure_cells]
        self.divergence.multTranspose(pressure, force)
        force.array[:] += _product(self.drag, u) - self._porous_rhs
        moments = self.trace.createVecLeft()
        self.trace.mult(force, moments)
        rows = to_scipy(self.trace)
        return spsolve((rows @ rows.T).tocsc(), moments.array) if rows.shape[0] else np.empty(0)


def _product(matrix: SymmetricMatrix, u: Array) -> Array:
    x, y = matrix.as_mat().createVecs()
    x.array[:] = u
    matrix.mult(None, x, y)
    return y.array.copy()


def _schur_diagonal(constraint: PETSc.Mat, diagonal: Array) -> Array:
    """diag(B diag(A)^-1 B^T)."""
    scaled, factors = constraint.copy(), constraint.createVecRight()
    factors.array[:] = diagonal**-0.5
    scaled.diagonalScale(R=factors)
    rows = to_scipy(scaled)
    scaled.destroy()
    rows.data **= 2
    return rows.sum(axis=1)

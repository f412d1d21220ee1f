"""The linear system, in five fields or with the multiplier eliminated."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

from problems.darcy_stokes.medium import Array
from problems.darcy_stokes.model import Model
from solvers.elements.nodal.assembly import assemble
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import to_scipy
from solvers.matrices.symmetric_matrix import SymmetricMatrix


@dataclass(frozen=True)
class Solution:
    """One velocity on the whole mesh, at its local unknowns; the owned pressures and multipliers."""

    velocity: Array
    pressure: Array
    multiplier: Array


@dataclass(frozen=True)
class Field:
    """A block of rows. ``diagonal`` is positive: the matrix's own, or an estimate of the Schur complement's.

    ``part`` says whose flow each row governs: 0 for the fluid, or 1 plus a porous part's index.
    """

    name: str
    rhs: Array
    diagonal: Array
    part: NDArray[np.int32]


class System(ABC):
    """A nested saddle point matrix, whose first ``velocities`` fields are velocities. Collective."""

    def __init__(
        self,
        model: Model,
        blocks: Sequence[Sequence[PETSc.Mat | None]],
        fields: Sequence[Field],
        velocities: int,
    ) -> None:
        self.model, self.fields, self.velocities = model, tuple(fields), velocities
        self.matrix = PETSc.Mat().createNest(blocks, comm=model.mesh.comm)
        self.diagonal = np.concatenate([field.diagonal for field in fields])
        self.part = np.concatenate([field.part for field in fields])
        self.rhs = PETSc.Vec().createMPI((self.part.size, None), comm=model.mesh.comm)
        self.rhs.array[:] = np.concatenate([field.rhs for field in fields])

    def split(self, x: PETSc.Vec) -> dict[str, Array]:
        """This rank's entries by field."""
        pieces = np.split(x.array_r, np.cumsum([field.rhs.size for field in self.fields[:-1]]))
        return {field.name: piece for field, piece in zip(self.fields, pieces, strict=True)}

    @abstractmethod
    def viscous_energy(self, x: PETSc.Vec) -> float:
        """The dissipation in the fluid."""

    @abstractmethod
    def solution(self, x: PETSc.Vec) -> Solution: ...


class MergedSystem(System):
    """[[A, B^T], [B, 0]] on one velocity space for both kinds of region.

    The multiplier only makes the two normal velocities equal, unknown by unknown. Sharing those unknowns
    gives the same solution, from which the multiplier follows facet by facet.
    """

    def __init__(self, model: Model) -> None:
        self.numbering = numbering = Numbering(model.basis, model.free)
        known = model.known.x.array
        self.stiffness, lift = assemble([*model.viscous_forms, *model.drag_forms], numbering, known)
        self.drag, drag_lift = assemble(model.drag_forms, numbering, known)
        self.divergence = B = numbering.columns(model.divergence)
        self.trace = numbering.columns(model.trace) if model.trace else None
        porous_load = numbering.gather(model.load(porous=True))
        self._porous_rhs = porous_load + drag_lift

        diagonal = self.stiffness.diagonal()
        part = np.where(2 * self.drag.diagonal() > diagonal, _porous_parts(model, numbering), 0)
        velocity = Field(
            "velocity", numbering.gather(model.load(porous=False)) + porous_load + lift, diagonal, part
        )
        pressure = Field("pressure", model.supply, _schur_diagonal(B, diagonal), _pressure_parts(model))
        blocks = [[self.stiffness.as_mat(), PETSc.Mat().createTranspose(B)], [B, None]]
        super().__init__(model, blocks, [velocity, pressure], velocities=1)

    def viscous_energy(self, x: PETSc.Vec) -> float:
        u = self.split(x)["velocity"]
        return _energy(self.stiffness, u) - _energy(self.drag, u)

    def solution(self, x: PETSc.Vec) -> Solution:
        u, p = self.split(x).values()
        velocity = self.numbering.spread(u) + self.model.known.x.array
        return Solution(velocity, p.copy(), self._multiplier(u, p))

    def _multiplier(self, u: Array, p: Array) -> Array:
        """Solve Darcy's law on the interface, C^T lambda = A u + B^T p - f, by its normal equations."""
        if self.trace is None:
            return np.empty(0)
        force, pressure = self.divergence.createVecs()
        pressure.array[:] = p * self.model.medium.porous[self.model.pressure_cells]
        self.divergence.multTranspose(pressure, force)
        force.array[:] += _product(self.drag, u) - self._porous_rhs
        moments = self.trace.createVecLeft()
        self.trace.mult(force, moments)
        rows = to_scipy(self.trace)
        return spsolve((rows @ rows.T).tocsc(), moments.array) if rows.shape[0] else np.empty(0)


class FiveFieldSystem(System):
    """The two velocities, the two pressures and the multiplier, less those that the case does not have."""

    def __init__(self, model: Model) -> None:
        self.numberings: dict[str, Numbering] = {}
        self._rows: dict[str, NDArray[np.int32]] = {}
        velocities, constraints, blocks = [], [], {}
        medium, parts = model.medium, _pressure_parts(model)
        slack = np.zeros(model.trace.getLocalSize()[0] if model.trace else 0)
        for porous, side in ((False, "fluid"), (True, "porous")):
            if not (medium.has_porous if porous else medium.has_fluid):
                continue
            u, p = f"{side}_velocity", f"{side}_pressure"
            self.numberings[u] = numbering = Numbering(model.basis, model.free & model.inside[porous])
            self._rows[p] = rows = np.flatnonzero((parts > 0) == porous).astype(np.int32)
            forms: list[fem.Form] = model.drag_forms if porous else model.viscous_forms
            A, lift = assemble(forms, numbering, model.known.x.array)
            blocks[u, u], blocks[p, u] = A.as_aij(), numbering.columns(model.divergence, rows)
            diagonal, part = A.diagonal(), _porous_parts(model, numbering) * porous
            velocities.append(Field(u, numbering.gather(model.load(porous)) + lift, diagonal, part))
            constraints.append(
                Field(p, model.supply[rows], _schur_diagonal(blocks[p, u], diagonal), parts[rows])
            )
            if model.trace:
                blocks["multiplier", u] = C = numbering.columns(model.trace)
                C.scale(-1.0 if porous else 1.0)
                slack += _schur_diagonal(C, diagonal)
        if model.trace:
            constraints.append(
                Field("multiplier", np.zeros(slack.size), slack, np.zeros(slack.size, np.int32))
            )
        blocks |= {(j, i): block.copy().transpose() for (i, j), block in blocks.items() if i != j}
        fields = [*velocities, *constraints]
        self.blocks = blocks
        nested = [[blocks.get((i.name, j.name)) for j in fields] for i in fields]
        super().__init__(model, nested, fields, velocities=len(velocities))

    def viscous_energy(self, x: PETSc.Vec) -> float:
        if "fluid_velocity" not in self.numberings:
            return 0.0
        A = self.blocks["fluid_velocity", "fluid_velocity"]
        u, product = A.createVecs()
        u.array[:] = self.split(x)["fluid_velocity"]
        A.mult(u, product)
        return float(u.dot(product))

    def solution(self, x: PETSc.Vec) -> Solution:
        model, pieces = self.model, self.split(x)
        velocity, pressure = model.known.x.array.copy(), np.empty(model.supply.size)
        # The porous side comes last, and so supplies the interface: its values are the accurate ones there.
        for name, numbering in self.numberings.items():
            active = numbering.index >= 0
            velocity[active] = numbering.spread(pieces[name])[active]
        for name, rows in self._rows.items():
            pressure[rows] = pieces[name]
        return Solution(velocity, pressure, pieces.get("multiplier", np.empty(0)).copy())


def _product(matrix: SymmetricMatrix, u: Array) -> Array:
    x, y = matrix.as_mat().createVecs()
    x.array[:] = u
    matrix.mult(None, x, y)
    return y.array.copy()


def _energy(matrix: SymmetricMatrix, u: Array) -> float:
    return float(matrix.comm.allreduce(u @ _product(matrix, u)))


def _schur_diagonal(constraint: PETSc.Mat, diagonal: Array) -> Array:
    """diag(B diag(A)^-1 B^T)."""
    scaled, factors = constraint.copy(), constraint.createVecRight()
    factors.array[:] = diagonal**-0.5
    scaled.diagonalScale(R=factors)
    rows = to_scipy(scaled)
    scaled.destroy()
    rows.data **= 2
    return rows.sum(axis=1)


def _pressure_parts(model: Model) -> NDArray[np.int32]:
    return ((model.medium.part + 1) * model.medium.porous)[model.pressure_cells].astype(np.int32)


def _porous_parts(model: Model, numbering: Numbering) -> NDArray[np.int32]:
    """For each row, 1 plus the least permeable porous part that it touches, or 0."""
    medium, parts = model.medium, np.zeros(model.basis.size)
    scales = [medium.typical_permeability(part) for part in medium.parts]
    for index in np.argsort(scales)[::-1]:
        if medium.parts[index].porous:
            parts[model.basis.dofs[medium.parts[index].cells]] = index + 1
    return numbering.gather(parts).astype(np.int32)

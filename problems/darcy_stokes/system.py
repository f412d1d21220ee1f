"""The discrete equations, with the multiplier eliminated and a level for each compartment."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.terms import Term
from problems.flow.compartments import OUTSIDE
from solvers.elements.nodal.assembly import assemble
from solvers.elements.nodal.local_matrix import LocalMatrix
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.matrices.symmetric_matrix import SymmetricMatrix

_CANCELLED = 1e-13  # prescribed flows that balance to this share of their sum balance exactly


class System:
    """[[A, B^T], [B, 0]] on one velocity space for all regions. Collective, as are the methods.

    The multiplier only makes the two normal velocities equal, unknown by unknown. Sharing those unknowns
    gives the same solution, from which the multiplier follows facet by facet.

    ``constraint`` is B, in the basis of the network's levels, and ``divergence`` is B in the usual basis.
    ``diagonal`` is positive: that of A, then an estimate of the Schur complement's. ``part`` says which node
    of the network each row governs; an anchor's row has its compartment plus the number of nodes.

    The terms that are not linear count while ``nonlinear`` is set, and ``matrix`` has their Jacobians as of
    the last ``linearise``. For the preconditioners, ``stiffness`` is the symmetric part of A and ``drag`` its
    part without derivatives, both as of the last ``refresh``.
    """

    def __init__(self, model: Model) -> None:
        self.model, spaces, levels = model, model.spaces, model.network.levels
        self.numbering = numbering = Numbering(spaces.basis, model.free)
        self._linear, lift = assemble(model.forms(), numbering, model.known)
        self.stiffness, self.drag = self._linear, assemble(model.forms(drag=True), numbering)[0]
        self.drag_forms, self.nonlinear = model.forms(drag=True), False
        self.convection: LocalMatrix | None = None
        rows = spaces.divergence.matrix(numbering)
        self.divergence = from_scipy(numbering.comm, rows, numbering.size)
        self.constraint = B = from_scipy(numbering.comm, levels.constraint(rows), numbering.size)
        self._tangent = _Tangent(self._linear, numbering)
        self._plain, self.matrix = (
            PETSc.Mat().createNest([[A, PETSc.Mat().createTranspose(B)], [B, None]], comm=numbering.comm)
            for A in (self._linear.as_mat(), self._tangent.as_mat())
        )

        diagonal = self._linear.diagonal()
        schur = _schur_diagonal(B, diagonal)
        self.diagonal = np.r_[diagonal, np.where(schur > 0, schur, 1.0)]  # a closed domain has an empty row
        self._dragged = 2 * self.drag.diagonal() > diagonal
        self.part = self._parts()
        self.rhs = PETSc.Vec().createMPI((self.part.size, None), comm=numbering.comm)
        self._load(lift)

    @cached_property
    def edge(self) -> LocalMatrix:
        """The rows on the boundary, prescribed or not, of the linear terms that act in the cells."""
        model, basis, pieces = self.model, self.model.spaces.basis, self.model.network.compartments
        forms = [form for term in model.terms if not term.surface for form in term.forms]
        return LocalMatrix(
            forms, basis, rows=basis.marked(basis.on_facets(pieces.faces[pieces.outer == OUTSIDE]))
        )

    @cached_property
    def trace(self) -> PETSc.Mat | None:
        """The velocity's normal trace on the interface."""
        trace = self.model.spaces.trace
        return self.numbering.columns(trace) if trace else None

    def reload(self) -> None:
        """Take the model's present data."""
        self._load(-self.numbering.gather(self.edge.times(self.model.known)))

    def residual(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        """It brings the model's state to ``x``."""
        self._plain.mult(x, r)
        r.aypx(-1.0, self.rhs)
        if self.nonlinear and (state := self.model.state):
            self.model.spaces.to_twin(self.velocity(x), state.velocity)
            if not state.rate:
                state.carrier.x.array[:] = state.velocity.x.array
            terms = [term for term in self.model.terms if term.residual]
            r.array[: self.numbering.size] -= self.numbering.gather(self.imbalance(terms))

    def imbalance(self, terms: list[Term]) -> Array:
        """What these terms add to the momentum balance beyond their ``forms``, at the local unknowns."""
        residuals = self.model.spaces.load([term.residual for term in terms if term.residual])()
        return residuals - sum((term.load() for term in terms if term.load), np.zeros(residuals.size))

    def linearise(self) -> None:
        """At the state of the last ``residual``."""
        jacobians = self._tangent.jacobians
        for drag in (False, True):
            if drag in jacobians:
                jacobians[drag].fill()
            elif forms := [term.jacobian for term in self.model.terms if term.jacobian and term.drag == drag]:
                jacobians[drag] = LocalMatrix(forms, self.model.spaces.basis, traces=True)
        self.convection = jacobians.get(False)

    def refresh(self) -> bool:
        """Bring ``stiffness`` and ``drag`` to the present state, and say whether they depend on it."""
        forms = [term.jacobian for term in self.model.terms if term.jacobian and term.drag]
        if not (forms and self.nonlinear):
            return False
        self.drag_forms = self.model.forms(drag=True) + forms
        self.stiffness = assemble(self.model.forms() + forms, self.numbering)[0]
        self.drag = assemble(self.drag_forms, self.numbering)[0]
        return True

    def convect(self, u: PETSc.Vec, force: PETSc.Vec) -> None:
        """Overwrite ``force`` with the convection's Jacobian times ``u``."""
        assert self.convection
        force.array[:] = self.numbering.gather(self.convection.times(self.numbering.spread(u.array_r)))

    def split(self, x: PETSc.Vec) -> tuple[Array, Array]:
        """This rank's velocities and pressures."""
        return x.array_r[: self.numbering.size], x.array_r[self.numbering.size :]

    def velocity(self, x: PETSc.Vec) -> Array:
        """At all local unknowns."""
        return self.numbering.spread(self.split(x)[0]) + self.model.known

    def drag_on(self, x: PETSc.Vec) -> Array:
        """At this rank's rows, of the velocity that is not prescribed."""
        return _product(self.drag, self.split(x)[0])

    def dissipation(self, x: PETSc.Vec) -> Array:
        """By node of the network. Viscosity's leaves out the rows that drag rules, which would drown it."""
        u, dragged, count = self.split(x)[0], self._dragged, self.model.network.count
        forces = np.where(dragged, self.drag_on(x), _product(self._linear, u * ~dragged))
        return np.abs(
            self.numbering.comm.allreduce(np.bincount(self.part[: u.size], u * forces, count).astype(float))
        )

    def right_side(self, forces: Array, known: Array, sources: Array) -> Array:
        """This rank's rows, for ``forces`` on the velocity's rows, a prescribed velocity and sources."""
        model, levels = self.model, self.model.network.levels
        supply = -sources - model.spaces.divergence.of(known)
        net, gross = levels.totals(supply), levels.totals(np.abs(supply))
        net[np.abs(net) <= _CANCELLED * gross] = 0.0
        if model.conditions.closed:
            net[model.network.rest.parents == OUTSIDE] = 0.0
        supply[levels.rows] = net[levels.pieces]
        return np.r_[forces, supply]

    def _load(self, lift: Array) -> None:
        model = self.model
        forces = -self.imbalance([term for term in model.terms if not term.residual])
        self.rhs.array[:] = self.right_side(self.numbering.gather(forces) + lift, model.known, model.sources)

    def _parts(self) -> NDArray[np.int32]:
        """A velocity on a border goes with its membrane or tighter side, unless viscosity rules its row."""
        spaces, network = self.model.spaces, self.model.network
        pieces, K, basis = network.compartments, network.permeability, spaces.basis
        first, second = np.sort(
            [pieces.inner, np.where(pieces.outer == OUTSIDE, pieces.inner, pieces.outer)], axis=0
        )
        tight, loose = np.where(K[first] <= K[second], [first, second], [second, first])
        tight = np.where(network.skins < 0, tight, network.skins)
        velocities, dofs = np.zeros(basis.size), basis.on_facets(pieces.faces)
        velocities[basis.dofs] = pieces.label[:, None]
        dragged = self.numbering.spread(self._dragged.astype(float))[dofs] > 0
        velocities[dofs] = np.where(dragged, tight[:, None], loose[:, None])
        pressures = pieces.label[spaces.pressure_cells]
        pressures[network.levels.rows] += network.count
        return np.r_[self.numbering.gather(velocities), pressures].astype(np.int32)


class _Tangent:
    """The velocity block: the linear terms' matrix, and the ``jacobians`` of drag (True) and of the rest."""

    def __init__(self, linear: SymmetricMatrix, numbering: Numbering) -> None:
        self._linear, self._numbering = linear, numbering
        self.jacobians: dict[bool, LocalMatrix] = {}

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.multAdd(matrix, x, y, y)

    def multAdd(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec) -> None:
        self._linear.multAdd(matrix, x, y, z)
        for jacobian in self.jacobians.values():
            z.array[:] += self._numbering.gather(jacobian.times(self._numbering.spread(x.array_r)))

    def as_mat(self) -> PETSc.Mat:
        matrix = PETSc.Mat().createPython(self._linear.sizes, self, comm=self._linear.comm)
        matrix.setUp()
        return matrix


def _product(matrix: SymmetricMatrix, u: Array) -> Array:
    x, y = (
        PETSc.Vec().createWithArray(a, matrix.sizes[0], comm=matrix.comm)
        for a in (u.copy(), np.empty(u.size))
    )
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

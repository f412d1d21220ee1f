"""The paper's solver: MINRES on five fields.

Its preconditioner inverts diag(A_S, mu/K (I - L^2 grad div), I/mu, K/(mu L^2) I, S).
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from problems.darcy_stokes.solving.interface_norm import interface_inverse
from problems.darcy_stokes.system import System
from solvers.core.options import create_pc
from solvers.core.report import Control, SolverReport
from solvers.drivers.direct import best_ordering, factorise
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.elements.nodal.assembly import assemble
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import diagonal_matrix, from_scipy
from solvers.saddle.block_diagonal import block_diagonal


class FiveFields:
    """Corrects the merged system through the two velocities, the two pressures and the multiplier, less
    those that the case does not have. Collective."""

    def __init__(self, system: System, rational_tol: float) -> None:
        self._system, self._stages = system, 0
        model, comm = system.model, system.numbering.comm
        spaces, medium, ordering = model.spaces, model.medium, best_ordering(model.spaces.dim)
        cells = spaces.pressure_cells
        compliance = np.where(medium.porous, medium.permeability / medium.length**2, 0.5) / model.mu
        # On the interface, the stiffer side takes the force and gives the velocity.
        tight = np.isfinite(model.network.permeability)[system.part[: system.numbering.size]]
        dragged = system.numbering.spread(tight.astype(float)) > 0
        self._sides: list[tuple[Numbering, np.ndarray, np.ndarray]] = []
        blocks, velocities, others = {}, {}, {}
        for porous, side, present in (
            (False, "fluid", medium.has_fluid),
            (True, "porous", medium.has_porous),
        ):
            if not present:
                continue
            u, p, forms = f"{side}_velocity", f"{side}_pressure", model.forms(porous=porous)
            numbering = Numbering(spaces.basis, model.free & model.inside(porous))
            rows = np.flatnonzero(medium.porous[cells] == porous)
            self._sides.append((numbering, dragged == porous, rows))
            blocks[u, u] = norm = assemble(forms, numbering)[0].as_aij()
            blocks[p, u] = from_scipy(comm, spaces.divergence.matrix(numbering)[rows], numbering.size)
            if spaces.trace:
                blocks["multiplier", u] = numbering.columns(spaces.trace)
                blocks["multiplier", u].scale(-1.0 if porous else 1.0)
            if porous:
                norm = assemble([*forms, self._expansion(1 / compliance)], numbering)[0].as_aij()
            velocities[u] = factorise(norm, symmetry="definite", ordering=ordering, prefix=f"{u}_")
            weights = (compliance[cells] * spaces.pressure_mass)[rows]
            others[p] = create_pc(diagonal_matrix(comm, weights), f"{p}_", {"pc_type": "jacobi"})
        if spaces.interface:
            others["multiplier"] = interface_inverse(spaces, medium, model.mu, rational_tol, stiffness=2.0)
        blocks |= {(j, i): block.copy().transpose() for (i, j), block in blocks.items() if i != j}
        inverses = velocities | others
        matrix = PETSc.Mat().createNest([[blocks.get((i, j)) for j in inverses] for i in inverses], comm=comm)
        self._ksp = create_ksp(matrix, "minres", block_diagonal(matrix, inverses))
        self._x, self._b = (PETSc.Vec().createMPI(matrix.getSizes()[0], comm=comm) for _ in range(2))

    def solve(
        self, r: PETSc.Vec, correction: PETSc.Vec, weights: PETSc.Vec, control: Control
    ) -> SolverReport:
        """MINRES cannot weigh the rows. A compartment that it keeps neglecting needs a large reduction."""
        self._stages += 1
        if self._stages > 2:
            control = replace(control, rtol=min(control.rtol, 1e-8))
        self._load(r)
        # PETSc's MINRES has absolute thresholds, which a load of unit size keeps clear of.
        self._ksp.getPC().apply(self._b, self._x)
        size = abs(self._b.dot(self._x)) ** 0.5 or 1.0
        self._b.scale(1 / size)
        try:
            return solve_linear(self._ksp, self._b, self._x, name="block_diagonal", control=control)
        finally:
            self._x.scale(size)
            self._merge(correction)

    def _load(self, r: PETSc.Vec) -> None:
        system, differences = self._system, self._system.model.network.levels.differences
        nets, supply = differences.createVecs()
        forces, nets.array[:] = system.split(r)
        differences.multTranspose(nets, supply)
        forces = system.numbering.spread(forces)
        parts = [numbering.gather(forces * own) for numbering, own, _ in self._sides]
        values = np.concatenate([*parts, *(supply.array[rows] for *_, rows in self._sides)])
        self._b.array[: values.size] = values

    def _merge(self, correction: PETSc.Vec) -> None:
        system, differences = self._system, self._system.model.network.levels.differences
        sizes = [numbering.size for numbering, *_ in self._sides] + [rows.size for *_, rows in self._sides]
        fields = np.split(self._x.array_r, np.cumsum(sizes))
        velocity, (pressure, levelled) = np.zeros(system.model.known.size), differences.createVecs()
        for index, (numbering, own, rows) in enumerate(self._sides):
            velocity += own * numbering.spread(fields[index])
            pressure.array[rows] = fields[len(self._sides) + index]
        differences.mult(pressure, levelled)
        correction.array[:] = np.r_[system.numbering.gather(velocity), levelled.array]

    def _expansion(self, weights: np.ndarray) -> fem.Form:
        """-grad(weight div u), which turns the drag into the inner product of H(div)."""
        spaces, medium = self._system.model.spaces, self._system.model.medium
        (u, v), weight = spaces.exact_arguments, fem.Function(fem.functionspace(spaces.mesh, ("DG", 0)))
        weight.x.array[weight.function_space.dofmap.list[:, 0]] = weights
        dx = spaces.dx(medium.cells(porous=True), 2 * spaces.degree - 2)
        return spaces.compile(weight * ufl.div(u) * ufl.div(v) * dx)

"""The paper's sequence of block-diagonal preconditioners diag(V_k, Q_k)."""

from collections.abc import Callable, Mapping

import numpy as np
from petsc4py import PETSc

from problems.spline_stokes.modal import ModalStokes
from problems.spline_stokes.neumann import ThinBox
from problems.spline_stokes.settings import SchurApproximation
from solvers.core.options import create_pc
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.krylov import create_ksp
from solvers.papers.hyper_power.matrix_free import SymmetricOperator
from solvers.papers.hyper_power.threads import Array
from solvers.papers.hyper_power.update import HyperPower, Safeguard

type VelocitySolve = Callable[[PETSc.Vec, PETSc.Vec], None]


class HyperPowerBlocks(Preconditioner):
    """V_0 inverts A's diagonal blocks; Q_0 is twice the inverse pressure mass matrix, or ``ThinBox``. Then

        V_(k+1) = 2 V_k - V_k A V_k,                 equation (4.4) of the paper,
        Q_(k+1) = 2 Q_k - Q_k B^T W B Q_k,

    where W is V_k ("updated", 4.5), V_0 ("initial", 4.6) or the inverse of A ("exact", 4.7). A and B are the
    Kronecker operators of ``modal``. ``velocity`` and ``pressure`` hold V and Q for k = 0 to ``updates``.
    """

    def __init__(
        self, modal: ModalStokes, updates: int, approximation: SchurApproximation = "updated"
    ) -> None:
        self._modal, self._approximation = modal, approximation
        spaces = modal.spaces
        self.A = SymmetricOperator(spaces.velocity_size, modal.viscous).as_mat()
        self._inner = self.A.createVecs()
        self._blocks = _Blocks(spaces.velocity_size, spaces.size), _Blocks(spaces.velocity_size, spaces.size)
        diagonal = PETSc.Vec().createWithArray(modal.block_diagonal(), comm=PETSc.COMM_SELF)
        mass = PETSc.Mat().createConstantDiagonal(spaces.pressure_size, 0.5, comm=PETSc.COMM_SELF)
        self.velocity = [create_pc(PETSc.Mat().createDiagonal(diagonal), "velocity_", {"pc_type": "jacobi"})]
        if ThinBox.pays(modal):  # the inverses of B^T A^-1 B and B^T L^-1 B differ by the identity
            self.pressure = [ThinBox(modal, shift=1.0).as_pc(mass)]
        else:
            self.pressure = [create_pc(mass, "pressure_", {"pc_type": "jacobi"})]
        for k in range(updates):
            # Only the first update can leave (0, 2): it leaves spectra in (0, 1], and V_(k+1) < 2 V_k.
            safeguard: Safeguard = "trust" if k else "rescale"
            V = HyperPower(self.velocity[k], self.A, safeguard=safeguard, prefix="velocity_")
            self.velocity.append(V.as_pc(self.A))
            if k == 0:
                initial = _scaled(self.velocity[0].apply, V.scale)
            if approximation == "exact":
                S = self.schur_complement()
            else:
                S = self.schur_complement(
                    self.velocity[k].apply if k and approximation == "updated" else initial
                )
            self.pressure.append(
                HyperPower(self.pressure[k], S, safeguard=safeguard, prefix="pressure_").as_pc(S)
            )

    def schur_complement(self, solve: VelocitySolve | None = None) -> PETSc.Mat:
        """B^T W B, where ``solve`` applies W. By default, CG applies the inverse of A to rounding."""
        modal, (force, velocity) = self._modal, self._inner
        if solve is None:
            options = {"ksp_rtol": 1e-13, "ksp_atol": 0.0}
            solve = create_ksp(self.A, "cg", self.velocity[0], prefix="exact_", options=options).solve

        def action(q: Array, out: Array) -> None:
            modal.gradient(q, force.array_w)
            solve(force, velocity)
            modal.divergence(velocity.array_r, out)

        return SymmetricOperator(modal.spaces.pressure_size, action).as_mat()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual, correction = self._blocks
        self._modal.to_modes(x.array_r, residual.array)
        residual.touch()
        self.velocity[-1].apply(residual.velocity, correction.velocity)
        self.pressure[-1].apply(residual.pressure, correction.pressure)
        self._modal.from_modes(correction.array, y.array_w)

    def describe(self) -> str:
        return (
            f"Block diagonal in the eigenbasis: {len(self.velocity) - 1} hyper-power updates, "
            f"{self._approximation} velocity solve in the Schur complement"
        )

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"Velocity": self.velocity[-1], "Pressure": self.pressure[-1]}


class _Blocks:
    """An array, and PETSc's views of its two parts."""

    def __init__(self, split: int, size: int) -> None:
        self.array = np.zeros(size)
        self.velocity, self.pressure = (
            PETSc.Vec().createWithArray(part, comm=PETSc.COMM_SELF) for part in np.split(self.array, [split])
        )

    def touch(self) -> None:
        """Tell PETSc that the array has changed."""
        self.velocity.stateIncrease()
        self.pressure.stateIncrease()


def _scaled(solve: VelocitySolve, scale: float) -> VelocitySolve:
    def scaled(x: PETSc.Vec, y: PETSc.Vec) -> None:
        solve(x, y)
        y.scale(scale)

    return scaled

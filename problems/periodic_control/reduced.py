"""The optimality system reduced to half its real size, solved by PRESB or by factorisation.

With g = sqrt(1 + nu omega^2) and t = sqrt(nu) / g, the state y and z = t (i omega y - u) satisfy

    [ M    -t K ] [y]   [F / g^2]
    [ t K     M ] [z] = [   0   ].

The matrix is real, so the real and the imaginary part of the load F are separate problems.
"""

import cmath
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from problems.periodic_control.method import Harmonic, Method
from problems.periodic_control.operators import Amplitude, Real
from solvers.core.report import SolverReport
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.drivers.weighted_gmres import solve_to_error
from solvers.papers.periodic_control.presb import Presb
from solvers.papers.periodic_control.presb_stokes import PresbStokes
from solvers.papers.periodic_control.square_block import SquareBlock

type RealSolver = Callable[[PETSc.Vec, PETSc.Vec], SolverReport]


class Reduced(Method):
    """One real solve for a load of one phase, and two for any other."""

    @abstractmethod
    def prepare(self, t: float, omega: float) -> tuple[PETSc.Mat, RealSolver]:
        """A matrix with the layout of the system, and a function that takes (F, 0) to (y, z)."""

    def solve(self, omega: float, load: Amplitude) -> Harmonic:
        comm, g = self.operators.comm, math.hypot(1.0, math.sqrt(self.nu) * omega)
        t = math.sqrt(self.nu) / g
        with self.context.stage("setup"):
            matrix, solve_real = self.prepare(t, omega)
        # This turn makes the imaginary part as small as it can be.
        phase = cmath.exp(0.5j * cmath.phase(comm.allreduce(complex(load @ load))))
        turned = load / phase
        major, minor = (math.sqrt(comm.allreduce(part @ part)) for part in (turned.real, turned.imag))
        parts = [(phase, turned.real), (1j * phase, turned.imag)][: 2 if minor > 1e-14 * major else 1]

        x, b = matrix.createVecs()
        b.zeroEntries()
        solution, reports = np.zeros(2 * load.size, dtype=complex), []
        for factor, part in parts:
            b.array_w[: load.size] = part
            reports.append(solve_real(b, x))
            solution += factor / g / g * x.array_r
        state, control = np.split(solution, 2)
        control *= -1 / t
        control += 1j * omega * state
        return Harmonic(omega, state, control, tuple(reports))


class Direct(Reduced):
    """The LDL^T factors of the reduced system, whose rows are swapped to make it symmetric."""

    name = "direct"

    def prepare(self, t: float, omega: float) -> tuple[PETSc.Mat, RealSolver]:
        operators = self.operators
        factors = operators.factorise([[0, 1], [1, 0]], [[t, 0], [0, -t]], prefix="direct_")
        matrix = factors.getOperators()[0]
        ksp = create_ksp(matrix, "preonly", factors)
        scale = matrix.createVecLeft()
        scale.array_w[:] = 1 / np.tile(_weights(self, 1 / operators.width), 2)

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> SolverReport:
            swapped = b.duplicate()
            swapped.array_w[:] = np.roll(b.array_r, b.getLocalSize() // 2)
            return solve_linear(
                ksp, swapped, x, name=self.name, control=self.control, norm=lambda r: (r * scale).norm()
            )

        return matrix, solve


class Iterative(Reduced):
    """GMRES with PRESB, until the state and the control both have the relative accuracy asked for."""

    name = "presb"
    exact_by_default = False
    weighted_pressures = True

    @cached_property
    def _system(self) -> SquareBlock:
        return SquareBlock(self.operators.M, self.operators.K, self.operators.D)

    def prepare(self, t: float, omega: float) -> tuple[PETSc.Mat, RealSolver]:
        operators = self.operators
        self._system.t = t
        matrix = self._system.as_mat()
        presb = Presb(operators.M, operators.K, self.shifted_inverse(t), t=t)
        preconditioner = PresbStokes(presb, operators.D, *self.pressure_inverses) if operators.D else presb
        pc = preconditioner.as_pc(matrix)

        # An error in y causes one in z that is larger by t times an eigenvalue of M^-1 K.
        lowest = t * operators.lowest_eigenvalue
        gain = sorted([lowest, 1.0, presb.stiffness_ratio])[1]
        # The pressure of y balances K y or M z / t, and that of z balances M y / t or K z.
        weights = matrix.createVecRight()
        weights.array_w[:] = np.concatenate([
            _weights(self, t / gain / operators.width),
            _weights(self, t * gain / max(1.0, lowest) ** 2 / operators.width) / gain,
        ])  # fmt: skip
        velocities = operators.components * operators.owned

        def size(x: PETSc.Vec) -> float:
            """That of the state, or of the control if that is much less. Pressures only set a floor."""
            halves = x.array_r.reshape(2, -1)[:, :velocities]
            y, z = np.sqrt(operators.comm.allreduce(np.einsum("ij,ij->i", halves, halves)))
            share = math.hypot(z / y, t * omega / gain) if y else 1.0
            return max(y, 1e-2 * x.norm()) * min(1.0, 10 * share)

        return matrix, lambda b, x: solve_to_error(
            matrix, pc, b, x, weights=weights, size=size, name=self.name, control=self.control
        )


def _weights(method: Method, pressure: float) -> Real:
    """Those that turn the Euclidean norm of a state into an L2 norm, with a factor on the pressure."""
    operators = method.operators
    weights = np.sqrt(np.concatenate([matrix.getDiagonal().array for matrix in operators.fields]))
    weights[operators.components * operators.owned :] *= pressure
    return weights

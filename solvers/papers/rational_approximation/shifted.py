"""Many shifted problems at once, by multigrid."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import diags_array, eye_array, kron

from solvers.core.noise import noise
from solvers.core.options import Options, create_pc
from solvers.core.preconditioner import Preconditioner
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.multilevel.aggregation import SmoothedAggregation

type Array = NDArray[np.float64]

_MOST_STEPS = 60
_MARGIN = 0.9  # Lanczos finds the least eigenvalue from above


class WeakCycleError(Exception):
    """Multigrid converges too slowly on these matrices."""


class ShiftedMultigrid(Preconditioner):
    """The sum of weights[i] (A + shifts[i] M)^-1, each term to the relative ``accuracy``.

    The problems are stacked into one, so that they share every message. It is solved by a fixed Chebyshev
    polynomial of a multigrid cycle, which is linear and symmetric and needs no global sums. Collective.
    """

    def __init__(
        self, A: PETSc.Mat, M: PETSc.Mat, shifts: Array, weights: Array, *, accuracy: float, prefix: str
    ) -> None:
        rows = kron(to_scipy(A), eye_array(shifts.size), "csr")
        rows += kron(to_scipy(M), diags_array(shifts), "csr")
        stack = from_scipy(A.comm.tompi4py(), rows, rows.shape[0])
        self._weights, (self._x, self._b) = weights, stack.createVecs()
        cycle = SmoothedAggregation(stack, prefix=prefix).as_pc(stack)
        low, high = self._spectrum(stack, cycle)
        self._steps = math.ceil(math.acosh(1 / accuracy) / math.acosh((high + low) / (high - low)))
        polynomial: Options = {
            "pc_type": "ksp",
            "ksp_pc_type": "none",
            "ksp_ksp_type": "chebyshev",
            "ksp_ksp_chebyshev_eigenvalues": f"{low},{high}",
            "ksp_ksp_max_it": self._steps,
            "ksp_ksp_norm_type": "none",
            "ksp_ksp_convergence_test": "skip",
        }
        self._inverse = create_pc(stack, f"{prefix}polynomial_", polynomial)
        self._inverse.getKSP().setPC(cycle)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._b.array_w[:] = np.repeat(x.array_r, self._weights.size)
        self._inverse.apply(self._b, self._x)
        y.array_w[:] = self._x.array_r.reshape(-1, self._weights.size) @ self._weights

    def describe(self) -> str:
        return f"{self._steps} multigrid cycles on a stack of {self._weights.size} problems"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"polynomial": self._inverse}

    def _spectrum(self, stack: PETSc.Mat, cycle: PETSc.PC) -> tuple[float, float]:
        """Bounds on that of the cycle times the matrix, from conjugate gradients on a random load."""
        ksp = PETSc.KSP().create(stack.comm)
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setPC(cycle)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-8, atol=0.0, max_it=_MOST_STEPS)
        ksp.setComputeSingularValues(True)
        rows = np.arange(*stack.getOwnershipRange(), dtype=float)
        self._b.array_w[:] = (noise(rows[:, None]) - 0.5) * np.sqrt(stack.getDiagonal().array_r)
        ksp.solve(self._b, self._x)
        if ksp.getConvergedReason() < 0:
            raise WeakCycleError
        high, low = ksp.computeExtremeSingularValues()
        return _MARGIN * low, 1.01 * max(high, 1.0)

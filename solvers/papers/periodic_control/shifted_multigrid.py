"""Multigrid for M + t K that keeps its hierarchy as t changes."""

from collections.abc import Mapping, Sequence

from dolfinx import fem
from petsc4py import PETSc

from solvers.core.options import create_pc
from solvers.core.preconditioner import Preconditioner
from solvers.matrices.sparse import to_scipy
from solvers.multilevel.aggregation import SmoothedAggregation
from solvers.multilevel.auxiliary_space import AuxiliarySpace
from solvers.smoothers.gauss_seidel import PointSmoother

# Where t K_ii stays below this multiple of M_ii, smoothing alone is as good as a cycle.
_LOCAL = 2.0


class ShiftedMultigrid(Preconditioner):
    """One symmetric cycle for M + t K on a scalar Lagrange space, by smoothed aggregation.

    M and K have one sparsity pattern, and were assembled with ``bcs``. ``shift`` keeps the interpolations,
    so it is best to begin with the largest t. Where M dominates everywhere, there are no coarse levels.
    The option ``-<prefix>pc_type`` replaces the cycle by one of PETSc's preconditioners.
    """

    def __init__(
        self,
        mass: PETSc.Mat,
        stiffness: PETSc.Mat,
        space: fem.FunctionSpace,
        *,
        t: float,
        bcs: Sequence[fem.DirichletBC] = (),
        prefix: str = "amg_",
    ) -> None:
        self._mass, self._stiffness = mass, stiffness
        self._space, self._bcs, self._prefix = space, bcs, prefix
        self._matrix = mass.duplicate()
        ratios = stiffness.getDiagonal()
        ratios.pointwiseDivide(ratios, mass.getDiagonal())
        self._largest_ratio = ratios.max()[1]
        self._cycle: SmoothedAggregation | None = None
        self.shift(t)

    def shift(self, t: float) -> None:
        """Become the cycle for M + t K."""
        H, self._t = self._matrix, t
        self._mass.copy(H, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        H.axpy(t, self._stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if PETSc.Options(self._prefix).hasName("pc_type"):
            self._current = create_pc(H, self._prefix, {})
        elif t * self._largest_ratio < _LOCAL:
            self._current = AuxiliarySpace(H, [], smoother=PointSmoother(H, to_scipy(H))).as_pc(H)
        else:
            if self._cycle:
                self._cycle.update(H)
            else:
                self._cycle = SmoothedAggregation(H, space=self._space, bcs=self._bcs, prefix=self._prefix)
            self._current = self._cycle.as_pc(H)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._current.apply(x, y)

    def describe(self) -> str:
        return f"multigrid for M + t K, t = {self._t:.3g}"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"cycle": self._current}

"""Multigrid for M + t K that keeps its hierarchy as t changes."""

from collections.abc import Mapping, Sequence

from dolfinx import fem
from petsc4py import PETSc

from solvers.auxiliary_space import AuxiliarySpace, Correction, galerkin_product, prolongation
from solvers.multigrid import algebraic_multigrid
from solvers.options import create_pc
from solvers.preconditioner import Preconditioner

# Where t K_ii stays below this multiple of M_ii, smoothing alone is as good as a V-cycle.
_LOCAL = 2.0


class ShiftedMultigrid(Preconditioner):
    """One symmetric V-cycle for M + t K on a Lagrange space, coarsened to degree 1 and then by GAMG.

    M and K have one sparsity pattern, and were assembled with ``bcs``. ``shift`` keeps the interpolations,
    so it is best to begin with the largest t. Where M dominates everywhere, there are no coarse levels.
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
        self._cycle: PETSc.PC | None = None
        self._coarse: tuple[PETSc.Mat, PETSc.Mat] | None = None
        self.shift(t)

    def shift(self, t: float) -> None:
        """Become the cycle for M + t K."""
        self._mass.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.axpy(t, self._stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._t = t
        if t * self._largest_ratio < _LOCAL:
            self._current = create_pc(self._matrix, self._prefix, {"pc_type": "sor"})
            return
        if self._cycle is None:
            self._cycle = self._build()
        elif self._coarse:
            transfer, coarse = self._coarse
            galerkin_product(self._matrix, transfer).copy(coarse, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._current = self._cycle

    def _build(self) -> PETSc.PC:
        options = {"pc_gamg_reuse_interpolation": True}
        if self._space.ufl_element().embedded_superdegree == 1:
            return algebraic_multigrid(self._matrix, prefix=self._prefix, options=options)
        linear = fem.functionspace(self._space.mesh, ("Lagrange", 1, self._space.value_shape))
        transfer = prolongation(linear, self._space, bcs=self._bcs)
        self._coarse = transfer, galerkin_product(self._matrix, transfer)
        inverse = algebraic_multigrid(self._coarse[1], prefix=self._prefix, options=options)
        return AuxiliarySpace(self._matrix, [Correction(transfer, inverse)]).as_pc(self._matrix)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._current.apply(x, y)

    def describe(self) -> str:
        return f"multigrid for M + t K, t = {self._t:.3g}"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"cycle" if self._current is self._cycle else "smoother": self._current}

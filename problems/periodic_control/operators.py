"""The mass and stiffness operators of the state equation, from which every system here is combined.

For heat they are the matrices M and K. For Stokes they are diag(M, 0) and [[K, -D^T], [-D, 0]], with one
scalar block for each velocity component. A state holds a rank's entries of each component, then those of
the pressure.
"""

import math
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from meshes.domain import Domain
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.assembly import matrix_of
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.integrals import integrate
from solvers.drivers.direct import Ordering, best_ordering, factorise

type Real = NDArray[np.float64]
type Amplitude = NDArray[np.complex128]
type Blocks = list[list[PETSc.Mat | None]]


class Operators:
    """The matrices of one case. Rows and columns on the boundary keep only their diagonal."""

    def __init__(self, domain: Domain, degree: int, stokes: bool, context: Context) -> None:
        mesh, self.dim, self.comm = domain.mesh, domain.dim, domain.comm
        self.data = domain.data
        self.space = V = fem.functionspace(mesh, ("Lagrange", degree))
        self.components = self.dim if stokes else 1
        self.owned = V.dofmap.index_map.size_local
        dofs = fem.locate_dofs_topological(V, self.dim - 1, domain.exterior_facets)
        self.bcs = [fem.dirichletbc(0.0, dofs, V)]
        self.boundary = dofs[dofs < self.owned]
        if self.comm.allreduce(self.owned - self.boundary.size) == 0:
            raise CaseError("Every node lies on the boundary, where the state is zero. Use a finer mesh.")
        self.M, self.K = _mass_and_stiffness(V, context)
        for matrix in (self.M, self.K):
            diagonal = matrix.getDiagonal()
            matrix.zeroRowsColumnsLocal(self.boundary)
            matrix.setDiagonal(diagonal)

        self.D: list[PETSc.Mat] = []
        self.pressure_space = fem.functionspace(mesh, ("Lagrange", degree - 1)) if stokes else None
        if self.pressure_space:
            self.Mp, self.Kp = _mass_and_stiffness(self.pressure_space, context)
            u, q = ufl.TrialFunction(V), ufl.TestFunction(self.pressure_space)
            forms = compile_form([u.dx(i) * q * ufl.dx for i in range(self.dim)], context)
            self.D = [matrix_of(form, bcs=self.bcs) for form in forms]

        one = fem.Constant(mesh, 1.0)
        volume, area = (integrate(one * measure, context) for measure in (ufl.dx, ufl.ds))
        self.width = 2 * self.dim * volume / area
        """The side of the square or cube that has the domain's ratio of volume to surface."""
        self.diameter = float(np.linalg.norm(np.ptp(domain.bounds, axis=0)))

    @property
    def fields(self) -> list[PETSc.Mat]:
        """The mass matrix of each block of a state."""
        return [self.M] * self.components + ([self.Mp] if self.D else [])

    @property
    def size(self) -> int:
        """The length of a state, over all ranks."""
        return sum(matrix.getSize()[0] for matrix in self.fields)

    @property
    def lowest_eigenvalue(self) -> float:
        """An estimate for the Laplacian: exact for a cube, and within a factor d for a slab."""
        return self.dim * (math.pi / self.width) ** 2

    def combine(self, mass: ArrayLike, stiffness: ArrayLike, *, penalty: float = 0.0) -> PETSc.Mat:
        """The matrix whose block (i, j) is mass[i][j] M + stiffness[i][j] K.

        ``penalty`` puts so much of the Schur complement's diagonal on the pressures of the stiffness.
        """
        a, c = np.atleast_2d(mass), np.atleast_2d(stiffness)
        slack = None
        if penalty and self.D:
            slack = penalty * self._schur_diagonal(float(abs(a).max() / abs(c).max()))
        block = cache(lambda a, c: self._block(a, c, slack))
        rows: Blocks = []
        for a_row, c_row in zip(a, c, strict=True):
            blocks = [block(*pair) for pair in zip(a_row, c_row, strict=True)]
            rows += [[entry for line in lines for entry in line] for lines in zip(*blocks, strict=True)]
        return PETSc.Mat().createNest(rows, comm=self.comm)

    def factorise(
        self, mass: ArrayLike, stiffness: ArrayLike, *, prefix: str, penalty: float = 1e-14
    ) -> PETSc.PC:
        """The factors of a symmetric combination.

        The penalty fixes every pressure that the equations leave free: a constant in each piece of the
        mesh, and the value at a corner that no velocity reaches.
        """
        matrix = self.combine(mass, stiffness, penalty=penalty)
        # AMF is quicker in 2D, but fills a saddle point matrix four times as much.
        ordering: Ordering = "metis" if self.D else best_ordering(self.dim)
        return factorise(matrix, symmetry="symmetric", ordering=ordering, prefix=prefix)

    def definite_factors(self, matrix: PETSc.Mat, prefix: str) -> PETSc.PC:
        """The Cholesky factors of one block."""
        return factorise(matrix, symmetry="definite", ordering=best_ordering(self.dim), prefix=prefix)

    def scalar(self, a: float, c: float) -> PETSc.Mat:
        """a M + c K for one component."""
        if (a, c) == (1, 0):
            return self.M
        matrix = a * self.M if a else c * self.K
        if a and c:
            matrix.axpy(c, self.K, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return matrix

    def _block(self, a: float, c: float, slack: Real | None) -> Blocks:
        count = len(self.fields)
        rows: Blocks = [[None] * count for _ in range(count)]
        diagonal = self.scalar(float(a), float(c)) if a or c else None
        for i in range(self.components):
            rows[i][i] = diagonal
        if c:
            for i, D in enumerate(self.D):
                rows[-1][i] = scaled = float(-c) * D
                rows[i][-1] = scaled.transpose(PETSc.Mat())
            if slack is not None:
                rows[-1][-1] = _diagonal_matrix(self.Mp, -c * slack)
        return rows

    def _schur_diagonal(self, shift: float) -> Real:
        """That of D (K + shift M)^-1 D^T, as Cahouet and Chabard approximate it."""
        return 1 / (1 / self.Mp.getDiagonal().array + shift / self.Kp.getDiagonal().array)


def _mass_and_stiffness(space: fem.FunctionSpace, context: Context) -> list[PETSc.Mat]:
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    m, k = compile_form([u * v * ufl.dx, ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx], context)
    mass = matrix_of(m)
    return [mass, matrix_of(k, out=mass.duplicate())]


def _diagonal_matrix(like: PETSc.Mat, values: Real) -> PETSc.Mat:
    pointers = np.arange(values.size + 1, dtype=PETSc.IntType)
    columns = pointers[:-1] + like.getOwnershipRange()[0]
    return PETSc.Mat().createAIJ(like.getSizes(), csr=(pointers, columns, values), comm=like.comm)

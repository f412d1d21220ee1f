"""Optimised restricted additive Schwarz, plain (ORAS) or symmetrised (SORAS), on one or two levels.

M. Bonazzoli, X. Claeys, F. Nataf and P.-H. Tournier, How does the partition of unity influence SORAS
preconditioner? With restrictions R, a partition of unity D and local Robin matrices B,

    SORAS = sum_j R_j^T D_j B_j^-1 D_j R_j,        ORAS = sum_j R_j^T D_j B_j^-1 R_j.

On one level, the iteration count grows with the number of subdomains. A coarse space Z keeps it flat: with
Q = Z (Z^T A Z)^-1 Z^T, the preconditioner M above becomes Q + M (I - A Q).
"""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from solvers.core.errors import ConvergenceError, SetupError
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.direct import factorise, factorise_for_reuse
from solvers.matrices.element_matrices import BilinearForm
from solvers.papers.soras.interface_responses import coarse_basis, interface_responses
from solvers.papers.soras.overlap import Overlap, PartitionOfUnity
from solvers.papers.soras.partition import Labels, graph_partition
from solvers.papers.soras.robin_problems import Compiler, robin_problems


class OptimisedSchwarz(Preconditioner):
    """SORAS, or ORAS if not ``symmetrised``, for a matrix on a Lagrange ``space``. Collective.

    ``matrix`` is ``form`` assembled with ``bcs``. Each local problem is ``form`` over the subdomain plus
    ``robin * u * v`` over its artificial boundary; ``robin`` may use the facet normal, which points out of
    the subdomain. ``subdomains`` is a number of parts for a graph partition, or the part of each owned
    cell. Neither depends on the number of ranks. Neighbours share a band ``overlap`` cells wide.
    ``coarse_modes`` vectors from each subdomain span the coarse space.

    The local solvers take options under ``<prefix>sub_``, the coarse one under ``<prefix>coarse_``.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: fem.FunctionSpace,
        form: BilinearForm,
        robin: ufl.core.expr.Expr | float,
        *,
        subdomains: int | Labels,
        bcs: Sequence[fem.DirichletBC] = (),
        overlap: int = 4,
        unity: PartitionOfUnity = "pu2",
        symmetrised: bool = True,
        coarse_modes: int = 0,
        prefix: str = "schwarz_",
        compiler: Compiler = fem.form,
    ) -> None:
        mesh = space.mesh
        if unity not in ("pu1", "pu2"):
            raise SetupError(f"The partition of unity is 'pu1' or 'pu2', not {unity!r}.")
        if coarse_modes < 0:
            raise SetupError(f"The number of coarse modes cannot be {coarse_modes}. Use 0 for one level.")
        if matrix.getSize()[0] != space.dofmap.index_map.size_global * space.dofmap.index_map_bs:
            raise SetupError("The matrix of a Schwarz preconditioner must be assembled on the space given.")
        if not isinstance(robin, ufl.core.expr.Expr):
            robin = fem.Constant(mesh, float(robin))
        labels = graph_partition(mesh, int(subdomains)) if np.isscalar(subdomains) else np.asarray(subdomains)
        grown = Overlap(mesh, labels, overlap)
        problems = robin_problems(matrix, space, form, robin, bcs, grown, unity, compiler)
        self._matrix, self._symmetrised = matrix, symmetrised
        self._summary = f"{grown.count} subdomains, overlap {overlap}, {unity.upper()}"
        self._factors = _factorise_all([p.matrix for p in problems], mesh, f"{prefix}sub_")

        # The local vectors of this rank's subdomains lie end to end, and one scatter fills them all.
        dofs = np.concatenate([np.empty(0, dtype=PETSc.IntType), *(p.dofs for p in problems)])
        ends = np.cumsum([len(p.dofs) for p in problems], dtype=int)
        self._loads, self._solutions = np.zeros(len(dofs)), np.zeros(len(dofs))
        self._all_loads, self._all_solutions = _view(self._loads), _view(self._solutions)
        self._local_loads = [_view(part) for part in np.split(self._loads, ends)[:-1]]
        self._local_solutions = [_view(part) for part in np.split(self._solutions, ends)[:-1]]
        self._work = matrix.createVecRight()
        sources = PETSc.IS().createGeneral(dofs, comm=MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._work, sources, self._all_loads, None)

        self._weights = np.concatenate([np.empty(0), *(p.weights for p in problems)])
        self._solutions[:] = self._weights
        self._add_up(self._work)
        self._scatter(self._work, self._all_loads)
        self._weights /= self._loads

        self._coarse: PETSc.PC | None = None
        if coarse_modes:
            vectors = [
                interface_responses(*local, coarse_modes)
                for local in zip(problems, self._factors, np.split(self._weights, ends)[:-1], strict=True)
            ]
            if mesh.comm.allreduce(sum(map(len, vectors))):
                self._basis = coarse_basis(matrix, problems, vectors)
                self._coarse_load, self._correction = self._basis.createVecs()
                self._coarse_solution = self._coarse_load.duplicate()
                self._coarse = factorise(
                    matrix.ptap(self._basis),
                    prefix=f"{prefix}coarse_",
                    options={"mat_mumps_icntl_24": 1},  # skips a vector that the others already span
                )
                self._summary += f", coarse space of {self._basis.getSize()[1]} interface responses"

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._coarse is None:
            self._one_level(x, y)
            return
        self._basis.multTranspose(x, self._coarse_load)
        self._coarse.apply(self._coarse_load, self._coarse_solution)
        self._basis.mult(self._coarse_solution, self._correction)
        self._matrix.mult(self._correction, self._work)
        self._work.aypx(-1.0, x)
        self._one_level(self._work, y)
        y.axpy(1.0, self._correction)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._one_level(x, y, transposed=True)
        if self._coarse is not None:
            self._matrix.multTranspose(y, self._work)
            self._work.aypx(-1.0, x)
            self._basis.multTranspose(self._work, self._coarse_load)
            self._coarse.applyTranspose(self._coarse_load, self._coarse_solution)
            self._basis.multAdd(self._coarse_solution, y, y)

    def describe(self) -> str:
        return f"{'SORAS' if self._symmetrised else 'ORAS'}: {self._summary}"

    def parts(self) -> Mapping[str, PETSc.PC | PETSc.KSP]:
        # A solver on one rank cannot write to a viewer that several share.
        local = {"first subdomain": self._factors[0]} if self._matrix.comm.size == 1 else {}
        return local | ({"coarse problem": self._coarse} if self._coarse else {})

    def _one_level(self, x: PETSc.Vec, y: PETSc.Vec, *, transposed: bool = False) -> None:
        self._scatter(x, self._all_loads)
        if self._symmetrised or transposed:
            self._loads *= self._weights
        for factors, load, solution in zip(
            self._factors, self._local_loads, self._local_solutions, strict=True
        ):
            (factors.applyTranspose if transposed else factors.apply)(load, solution)
        if self._symmetrised or not transposed:
            self._solutions *= self._weights
        self._add_up(y)

    def _add_up(self, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._scatter(self._all_solutions, y, addv=True, mode=PETSc.ScatterMode.REVERSE)


def _view(array: np.ndarray) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(array, comm=MPI.COMM_SELF)


def _factorise_all(matrices: Sequence[PETSc.Mat], mesh: Mesh, prefix: str) -> list[PETSc.PC]:
    """Factorise this rank's matrices. A failure on any rank is raised on all."""
    factors, failure = [], ""
    try:
        factors = [factorise_for_reuse(matrix, mesh.topology.dim, prefix=prefix) for matrix in matrices]
    except ConvergenceError as error:
        failure = f"A local problem of the Schwarz method has no factors. {error}"
    if failure := mesh.comm.allreduce(failure, op=MPI.MAX):
        raise ConvergenceError(failure)
    return factors

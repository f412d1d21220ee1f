"""Exact solves on many sparse blocks of a symmetric matrix, such as its lines or planes."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array

from solvers.core.preconditioner import Preconditioner
from solvers.matrices.grouping import Array, Blocks
from solvers.matrices.sparse import from_scipy, square_layout, to_scipy
from solvers.matrices.sparse_factors import SparseFactors

type _Stages = list[tuple[slice, csr_array, SparseFactors]]


class BlockSolves:
    """The factors of a matrix's diagonal blocks, each on the rank that ``blocks`` gives it. Collective.

    The matrix must be semidefinite or quasi-definite. ``selection`` puts the blocks' unknowns, laid end to
    end, into the matrix's. ``forwards`` and ``backwards`` act on those unknowns. Each is a Gauss-Seidel sweep
    over a rank's blocks from zero; with ``additive``, each solves all blocks for the same right-hand side.
    """

    def __init__(self, matrix: PETSc.Mat, blocks: Blocks, *, additive: bool = False) -> None:
        comm = matrix.comm.tompi4py()
        used, places = np.unique(blocks.rows, return_inverse=True)
        wanted = PETSc.IS().createGeneral(used, comm=PETSc.COMM_SELF)
        (gathered,) = matrix.createSubMatrices(wanted, wanted)
        local, own = to_scipy(gathered), Blocks(places.astype(np.int32), blocks.starts)
        gathered.destroy()
        colours = np.zeros(own.starts.size - 1, np.int32) if additive else own.colours(local)

        # The blocks of one colour are factorised as one matrix.
        stages: _Stages = []
        rows = np.empty(0, np.int32)
        for colour in np.unique(colours):
            chosen = colours == colour
            starts = np.r_[0, np.cumsum(np.diff(own.starts)[chosen])].astype(np.int32)
            part = Blocks(own.rows[chosen[own.numbers]], starts)
            earlier = local[part.rows][:, rows] if rows.size else csr_array((part.rows.size, 0))
            span = slice(rows.size, rows.size + part.rows.size)
            stages.append((span, earlier, SparseFactors(_mirrored(part.submatrices(local)))))
            rows = np.r_[rows, part.rows]

        picks = csr_array(
            (np.ones(rows.size), used[rows], np.arange(rows.size + 1)), (rows.size, matrix.size[1])
        )
        restriction = from_scipy(comm, picks, matrix.local_size[1])
        self.selection, layout = restriction.transpose(PETSc.Mat()), square_layout(restriction)
        count, largest = comm.allreduce(colours.size), np.diff(own.starts).max(initial=0)
        text = f"{count} factorised blocks of up to {comm.allreduce(largest, op=MPI.MAX)} rows"
        self.forwards = _Sweep(_forwards, stages, text).as_pc(layout)
        self.backwards = _Sweep(_backwards, stages, text).as_pc(layout)


class BlockSmoother:
    """A smoother for ``AuxiliarySpace``: a sweep of ``BlockSolves`` each way. Collective."""

    def __init__(self, matrix: PETSc.Mat, blocks: Blocks) -> None:
        self._matrix, self._solves = matrix, BlockSolves(matrix, blocks)
        self._residual, self._work = (
            matrix.createVecLeft(),
            self._solves.forwards.getOperators()[0].createVecs(),
        )

    def before(self, b: PETSc.Vec, y: PETSc.Vec, r: PETSc.Vec) -> None:
        y.zeroEntries()
        self._correct(self._solves.forwards, b, y)
        self._matrix.mult(y, r)
        r.aypx(-1.0, b)

    def after(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(y, self._residual)
        self._residual.aypx(-1.0, b)
        self._correct(self._solves.backwards, self._residual, y)

    def describe(self) -> str:
        return f"one sweep each way over {self._solves.forwards.getPythonContext().describe()}"

    def _correct(self, sweep: PETSc.PC, r: PETSc.Vec, y: PETSc.Vec) -> None:
        rhs, update = self._work
        self._solves.selection.multTranspose(r, rhs)
        sweep.apply(rhs, update)
        self._solves.selection.multAdd(update, y, y)


def _mirrored(matrix: csr_array) -> csr_array:
    """Products and pruning leave a pattern that is symmetric only up to rounding, and empty rows."""
    result = matrix + matrix.T.tocsr()
    if (empty := np.diff(result.indptr) == 0).any():
        result += diags_array(2.0 * empty)
    result.data /= 2
    return result


def _forwards(stages: _Stages, b: Array, x: Array) -> None:
    for span, earlier, factors in stages:
        x[span] = factors.solve(b[span] - earlier @ x[: span.start])


def _backwards(stages: _Stages, b: Array, x: Array) -> None:
    x[:] = b
    for span, earlier, factors in reversed(stages):
        x[span] = factors.solve(x[span])
        x[: span.start] -= earlier.T @ x[span]


class _Sweep(Preconditioner):
    def __init__(self, sweep: Callable[[_Stages, Array, Array], None], stages: _Stages, text: str) -> None:
        self._sweep, self._stages, self._text = sweep, stages, text

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._sweep(self._stages, x.array_r, y.array_w)

    def describe(self) -> str:
        return self._text

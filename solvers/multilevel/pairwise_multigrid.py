"""Multigrid for convection-diffusion, by pairwise aggregation.

Aggregates follow the strongest couplings, so they stretch along the flow where convection dominates. The
transfers are piecewise constant, which keeps coarse matrices stable where smoothed aggregation fails. Such
transfers double the diffusion on each level, so half of it is taken out again. Each coarse problem gets two
steps of flexible GMRES (a K-cycle), and the smoother is ILU(0).

The cycle is not a linear map: use it in FGMRES or GCR. It can stall if streamlines close, nothing reacts, and
convection rules on the scale of a cell with no diffusion added across the flow.
"""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from solvers.core.native import loops_beside, pointer
from solvers.core.options import Options, create_pc
from solvers.drivers.direct import factorise
from solvers.drivers.krylov import create_ksp
from solvers.matrices.edges import Array, Edges
from solvers.multilevel.auxiliary_space import AuxiliarySpace, Correction, galerkin_product
from solvers.smoothers.richardson import Richardson

_PAIRINGS = 3  # so an aggregate has up to eight nodes
_WEAK_TIE = 0.25
_EXCESS_DIFFUSION = 0.5
_LEAST_DIFFUSION = 0.25  # as a fraction of full upwinding; with less, ILU becomes unstable
_ILU: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 1e-300}
_STEPS: Options = {"ksp_max_it": 2, "ksp_gmres_restart": 2, "ksp_convergence_test": "skip"}
_loops = loops_beside(__file__)


class PairwiseMultigrid(AuxiliarySpace):
    """One cycle for a scalar convection-diffusion matrix with a symmetric pattern. Collective.

    Above degree 1, give the prolongation from linear elements as ``transfer``: it makes the first coarse
    level. A level with at most ``coarsest`` unknowns is factorised. The parts take options under
    ``<prefix>smoother_``, ``<prefix>cycle_`` and ``<prefix>coarse_``.

    On a vortex, set-up and one solve are 2 to 10 times as fast as with the better of PETSc's smoothed and
    unsmoothed GAMG, and in 2D neither converges at a cell Peclet number of 3 (``benchmarks/own_parts.py``).
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        *,
        transfer: PETSc.Mat | None = None,
        coarsest: int = 3000,
        prefix: str = "pairwise_",
    ) -> None:
        stable, to_fine = _analyse(matrix, transfer)
        self._ilu = create_pc(stable, f"{prefix}smoother_", _ILU)
        fine_size, size = self.sizes = to_fine.getSize()
        corrections = []
        if size:  # a diagonal matrix has no coarse level
            coarse = galerkin_product(matrix, to_fine)
            if transfer is None:
                coarse = _without_excess_diffusion(coarse)
            if size <= coarsest or 5 * size > 4 * fine_size:
                inverse = factorise(coarse, ordering="amf", prefix=f"{prefix}coarse_")
            else:
                cycle = PairwiseMultigrid(coarse, coarsest=coarsest, prefix=prefix)
                self.sizes, inverse = (fine_size, *cycle.sizes), cycle.as_pc(coarse)
                if 3 * size <= fine_size:  # two steps on a larger level would cost more than they gain
                    inverse = create_ksp(coarse, "fgmres", inverse, prefix=f"{prefix}cycle_", options=_STEPS)
            corrections.append(Correction(to_fine, inverse))
        super().__init__(matrix, corrections, smoother=Richardson(matrix, self._ilu))

    def describe(self) -> str:
        return (
            f"pairwise aggregation multigrid, K-cycle, levels of {', '.join(map(str, self.sizes))} unknowns"
        )

    def parts(self) -> Mapping[str, PETSc.PC | PETSc.KSP]:
        return {"smoother": self._ilu, **super().parts()}


def _analyse(matrix: PETSc.Mat, transfer: PETSc.Mat | None) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The matrix with enough diffusion for ILU, and the prolongation unless it is given."""
    edges = Edges(matrix)
    diffusion, convection = _split(edges)
    least = _LEAST_DIFFUSION * (2 if transfer else 1)  # higher degrees need more
    transfer = transfer or _aggregate(edges, np.maximum(diffusion, convection))
    # In place from here on: these arrays set the peak memory of a solve.
    lacking = convection
    lacking *= least
    lacking -= np.maximum(diffusion, 0.0, out=diffusion)
    del diffusion
    np.maximum(lacking, 0.0, out=lacking)
    unstable = matrix.comm.tompi4py().allreduce(bool(lacking.any()), op=MPI.LOR)
    return edges.diffused(lacking) if unstable else matrix, transfer


def _split(edges: Edges) -> tuple[Array, Array]:
    """The diffusion and the size of the convection in a_ij = -diffusion +- convection. Uses up a_ji."""
    convection = edges.transposed
    convection -= edges.values
    convection *= -0.5
    diffusion = convection - edges.values
    diffusion[edges.diagonal] = 0.0
    return diffusion, np.abs(convection, out=convection)


def _without_excess_diffusion(matrix: PETSc.Mat) -> PETSc.Mat:
    edges = Edges(matrix)
    diffusion, convection = _split(edges)
    excess = np.minimum(_EXCESS_DIFFUSION * diffusion, diffusion - _LEAST_DIFFUSION * convection)
    return edges.diffused(-np.maximum(excess, 0.0))


def _aggregate(edges: Edges, ties: Array) -> PETSc.Mat:
    """The piecewise constant prolongation. Nodes without ties, as on a Dirichlet boundary, are left out."""
    tied = edges.reduce(ties) > 0
    starts = np.concatenate([[0], np.cumsum(tied)]).astype(np.int32)
    group, groups = np.where(tied, starts[:-1], np.int32(-1)), int(starts[-1])
    graph = (len(tied), edges.first, pointer(edges.starts), pointer(edges.columns), pointer(ties))
    for _ in range(_PAIRINGS):
        groups = _loops().pair_up(*graph, _WEAK_TIE, groups, pointer(group))
        if groups < 0:
            raise MemoryError
    comm = edges.matrix.comm
    first = comm.tompi4py().exscan(groups) or 0
    csr = (starts, group[tied] + first, np.ones(starts[-1]))
    return PETSc.Mat().createAIJ((edges.matrix.getSizes()[0], (groups, PETSc.DECIDE)), csr=csr, comm=comm)

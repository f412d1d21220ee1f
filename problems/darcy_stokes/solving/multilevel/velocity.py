"""One cycle for the velocity block."""

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from problems.darcy_stokes.solving.multilevel.patches import Material, Patches
from problems.flow.boundaries import anywhere
from solvers.elements.nodal.basis import Array
from solvers.elements.nodal.broken import BrokenLagrange
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.grouping import Blocks
from solvers.matrices.sparse import from_scipy, product
from solvers.matrices.symmetric_matrix import SymmetricMatrix
from solvers.multilevel.aggregation import SmoothedAggregation
from solvers.multilevel.auxiliary_space import AuxiliarySpace, Correction, make_definite
from solvers.smoothers.block_gauss_seidel import BlockGaussSeidel
from solvers.smoothers.block_solves import BlockSolves

_CLOSING = 2  # sweeps after the corrections, where they also stand in for relaxing whole clusters


class VelocityCycle:
    """``pc`` relaxes A by nodes, around up to three corrections. ``drag`` is A's porous part. Collective.

    They are multigrid on the fluid's continuous linear fields, a sweep over the clusters of its stretched
    cells in the space ``broken``, and a sweep over the patches of uneven ``porous`` cells.
    """

    def __init__(
        self,
        A: SymmetricMatrix,
        drag: SymmetricMatrix,
        numbering: Numbering,
        material: Material,
        patches: Patches,
    ) -> None:
        basis, fluid = numbering.basis, ~material.porous
        self._numbering, self._fluid, self._volumes = numbering, fluid, basis.volumes * material.weights
        self._linear: Correction | None = None
        self.broken: BrokenLagrange | None = None
        self.porous: list[Correction] = []
        corrections = []
        if anywhere(basis.mesh, fluid):
            # Where drag dominates a row, the smoother deals with it, and the coarse spaces leave it alone.
            shares = numbering.spread(1 - drag.diagonal() / A.diagonal()) * basis.marked(basis.dofs[fluid])
            shares[shares <= 1e-9] = 0.0
            self.shares = shares
            self._linear = _linear_correction(A, numbering, material.linear, shares)
            corrections.append(self._linear)
        if patches.any_stretched:
            self.broken = broken = BrokenLagrange(
                A, numbering, material.lagrange, fluid, patches.slabs, patches.clusters(), shares
            )
            solves = BlockSolves(broken.matrix, broken.clusters)
            corrections.append(Correction(product(broken.transfer, solves.selection), solves.forwards))
        if patches.any_uneven:
            blocks = Blocks.gather(A.comm, patches.for_mass()[:, None], numbering.index[basis.dofs])
            solves = BlockSolves(A.as_aij(), blocks)
            self.porous.append(Correction(solves.selection, solves.forwards))
        smoother = BlockGaussSeidel(A, numbering.schedule, closing=_CLOSING if self.broken else 1)
        matrix = A.as_mat()
        self.pc = AuxiliarySpace(matrix, corrections + self.porous, smoother=smoother).as_pc(matrix)

    def speeds(self) -> Array:
        """For each owned cell of the fluid, about the speed that a unit force everywhere would give it."""
        numbering, basis = self._numbering, self._numbering.basis
        dim = basis.mesh.topology.dim
        cells = np.flatnonzero(self._fluid[: basis.mesh.topology.index_map(dim).size_local])
        speeds, force, u = np.zeros(cells.size), numbering.vector(), numbering.vector()
        if self._linear is None:
            return speeds
        dofs, transfer = basis.dofs[cells], self._linear.prolongation
        rhs, coarse = transfer.createVecRight(), transfer.createVecRight()
        for axis in range(dim):
            means = basis.directions[cells, :, axis] * (dim / basis.nodes.size)
            force.array[:] = numbering.gather(basis.sum(means * self._volumes[cells, None], dofs))
            if self.broken:
                self.pc.apply(force, u)
            else:
                transfer.multTranspose(force, rhs)
                self._linear.inverse.apply(rhs, coarse)
                transfer.mult(coarse, u)
            speeds = np.maximum(speeds, np.einsum("ci,ci->c", means, numbering.spread(u.array)[dofs]))
        return speeds


def _linear_correction(
    A: SymmetricMatrix, numbering: Numbering, linear: fem.FunctionSpace, shares: Array
) -> Correction:
    """Algebraic multigrid on the continuous linear vector fields, with each unknown scaled by its share."""
    basis, dim = numbering.basis, numbering.basis.mesh.topology.dim
    owned, nodes = basis.space.dofmap.index_map.size_local, linear.dofmap.index_map
    dofs = np.flatnonzero(shares[:owned]).astype(np.int32)
    rows, vertices, values = basis.linear_interpolation(linear, dofs)
    columns = dim * nodes.local_to_global(vertices)[:, None] + np.arange(dim)
    entries = ((values * shares[dofs[rows], None]).ravel(), (np.repeat(dofs[rows], dim), columns.ravel()))
    local = csr_array(entries, (owned, dim * nodes.size_global))
    local.eliminate_zeros()
    transfer = from_scipy(A.comm, local, dim * nodes.size_local).createSubMatrix(numbering.selection)
    coarse = A.galerkin(transfer, block=dim)
    make_definite(coarse)
    return Correction(transfer, SmoothedAggregation(coarse, prefix="velocity_").as_pc(coarse))

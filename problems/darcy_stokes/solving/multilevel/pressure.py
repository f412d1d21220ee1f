"""The inverse of the pressure's Schur complement, as a sum with one term for each way the flow can resist.

- 2 mu M^-1 in the fluid, for viscosity at short range. On stretched cells the inf-sup constant falls with the
  aspect ratio, so there each slab inverts its own Schur complement instead;
- L^-1, for drag. It covers contrasts in K, long channels, and pockets of fluid that only a membrane drains;
- L^-1 G^T S^-1 G L^-1, for the viscous cost of the flux G that crosses the interface. S is the paper's
  sum of fractional Laplacians, inverted by rational approximation;
- L^-1 B W N W B^T L^-1, for the convection N, where W is the mobility in L = B W B^T. It is the commutator of
  Elman and others (2006).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.solving.multilevel.drag import DragLaplacian
from solvers.core.preconditioner import Preconditioner
from solvers.elements.nodal.basis import Array, Indices
from solvers.elements.nodal.broken import BrokenLagrange
from solvers.elements.nodal.lumping import distributed
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.grouping import Labels
from solvers.matrices.sparse import product, square_layout
from solvers.matrices.symmetric_matrix import SymmetricMatrix
from solvers.saddle.local_schur import LocalSchur
from solvers.smoothers.block_gauss_seidel import inverse_blocks
from solvers.smoothers.richardson import twice

# The weights of A on the continuous fields and on the node blocks, fitted as those of the drag are.
# They differ in 3D above degree 1, where a column of a thin sheet lacks much of its neighbours' flow.
_SLAB_WEIGHTS = {False: (1.2, 1.2), True: (0.6, 2.0)}


@dataclass(frozen=True)
class InterfaceTerm:
    """The velocity's trace on the interface, and S^-1."""

    trace: PETSc.Mat
    inverse: PETSc.PC


def slab_term(
    A: SymmetricMatrix,
    B: PETSc.Mat,
    numbering: Numbering,
    broken: BrokenLagrange,
    slabs: Labels,
    rows: Indices,
) -> PETSc.PC:
    """The sum of the slabs' inverse Schur complements. Collective.

    ``slabs`` labels the cells, and ``rows`` has each owned cell's rows of B. A slab's velocities reach into
    its neighbours. A^-1 on them is taken as the inverse of A's node blocks, plus that of A on the continuous
    fields. This uses up the matrices of ``broken``.
    """
    embedding = broken.continuous
    basis, cells = numbering.basis, np.flatnonzero(slabs[: len(rows)] >= 0)
    nodes = inverse_blocks(A, np.zeros(A.size), rows=numbering.gather(basis.marked(basis.dofs[cells])) > 0)
    fields_weight, nodes_weight = _SLAB_WEIGHTS[basis.mesh.topology.dim == 3 and rows.shape[1] > 1]
    nodes.data /= nodes_weight
    mobility, gradient = distributed(numbering, nodes), B.transpose(PETSc.Mat())
    del nodes
    D = product(B, flow := product(mobility, gradient, mobility, gradient), flow)
    half = product(broken.matrix, embedding, broken.matrix)
    coarse = product(embedding.transpose(PETSc.Mat()), half, half)
    coarse.scale(fields_weight)
    C = product(B, transfer := product(broken.transfer, embedding, broken.transfer), transfer)
    labels = np.empty(rows.size, np.int64)
    labels[rows] = slabs[: len(rows), None]
    return LocalSchur(coarse, C, D, broken.slabs, labels).as_pc(square_layout(B))


class PressureInverse(Preconditioner):
    """The sum in this module's description. ``mass_term`` is the diagonal of 2 mu M^-1."""

    def __init__(
        self, mass_term: Array, drag: DragLaplacian, slabs: PETSc.PC | None, interface: InterfaceTerm | None
    ) -> None:
        self._mass_term, self._drag, self._slabs, self._interface = mass_term, drag.cycle, slabs, None
        self._flow = drag.flow
        self.convection: Callable[[PETSc.Vec, PETSc.Vec], None] | None = None
        self.augment: Array | float = 0.0
        self._velocities = drag.flow.createVecLeft(), drag.flow.createVecLeft()
        self._load, self._drop = drag.cycle.getOperators()[0].createVecs()
        self._extension = self._drop.duplicate()
        if interface:
            # G amplifies the error that one cycle leaves, the more so the finer the mesh.
            self._drag, self._interface = twice(drag.cycle), interface.inverse
            self._flux = product(interface.trace, drag.flow)
            self._work = self._flux.createVecLeft(), self._flux.createVecLeft()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load, drop, size = self._load, self._drop, self._mass_term.size
        load.array[:size], load.array[size:] = x.array_r, 0.0
        self._drag.apply(load, drop)
        load.zeroEntries()
        if self._interface:
            flux, stress = self._work
            self._flux.mult(drop, flux)
            self._interface.apply(flux, stress)
            self._flux.multTranspose(stress, load)
        if self.convection:
            velocity, force = self._velocities
            self._flow.mult(drop, velocity)
            self.convection(velocity, force)
            self._flow.multTransposeAdd(force, load, load)
        if self._interface or self.convection:
            self._drag.apply(load, self._extension)
            drop.axpy(1.0, self._extension)
        if self._slabs:
            self._slabs.apply(x, y)
        else:
            y.zeroEntries()
        y.array[:] += drop.array_r[:size] + (self._mass_term + self.augment) * x.array_r

    def describe(self) -> str:
        return "viscous mass term + " + " + ".join(f"{name} term" for name in self.parts())

    def parts(self) -> Mapping[str, PETSc.PC]:
        terms = {"slab": self._slabs, "drag": self._drag, "interface": self._interface}
        return {name: pc for name, pc in terms.items() if pc}

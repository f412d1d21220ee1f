"""L, the Laplacian with the conductivity K / mu in the porous regions, and that of a duct in the fluid."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from problems.darcy_stokes.solving.multilevel.patches import Material, Patches
from solvers.drivers.direct import best_ordering, factorise
from solvers.elements.nodal.assembly import assemble
from solvers.elements.nodal.basis import Array
from solvers.elements.nodal.hybrid import HybridCells
from solvers.elements.nodal.lumping import distributed, lumped_couplings, lumped_diagonal, lumping_factor
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.grouping import Blocks
from solvers.matrices.sparse import product, to_scipy
from solvers.matrices.symmetric_matrix import SymmetricMatrix
from solvers.multilevel.aggregation import SmoothedAggregation
from solvers.multilevel.auxiliary_space import AuxiliarySpace, Correction, galerkin_product, prolongation
from solvers.smoothers.block_gauss_seidel import inverse_blocks
from solvers.smoothers.block_solves import BlockSolves
from solvers.smoothers.gauss_seidel import PointSmoother
from solvers.smoothers.richardson import twice

# Weights fitted to iteration counts over degrees, dimensions and K. Changing one by a third adds about 10%.
_DRAG_WEIGHT = {2: 0.75, 3: 0.6}  # by dimension
_DUCT_CONDUCTIVITY = {2: 0.3, 3: 0.6}
_SLAB_CONDUCTIVITY = {False: 0.6, True: 0.35}  # the same on stretched cells; less in 3D above degree 1
_SUBGRID_CONDUCTIVITY = 0.03  # times h^2 / mu: what the coarse space misses in a duct one cell wide

_FACTORISED = 500_000  # the most vertices of a stretched plane mesh on which L is inverted exactly


class DragLaplacian:
    """L = B W B^T, with W the inverse of the lumped drag, and one ``cycle`` for it. Collective.

    ``speeds`` is what a unit force does to the fluid's owned cells, and the local rows ``grounded`` are tied
    to zero. ``flow`` is W B^T. Uneven cells are hybridised, so a rank's pressures may be followed by further
    unknowns.
    """

    def __init__(
        self,
        drag: SymmetricMatrix,
        B: PETSc.Mat,
        numbering: Numbering,
        pressures: fem.FunctionSpace,
        material: Material,
        patches: Patches,
        speeds: Array,
        grounded: NDArray[np.integer],
    ) -> None:
        mesh, dim = pressures.mesh, pressures.mesh.topology.dim
        owned = mesh.topology.index_map(dim).size_local
        linear, rows = material.linear, pressures.dofmap.list[:owned]
        transfer, conductivity = (
            prolongation(linear, pressures),
            _conductivity(material, patches, speeds, rows.shape[1]),
        )
        hybrid, uneven = None, np.flatnonzero(patches.uneven[:owned])
        if patches.any_uneven:
            hybrid = HybridCells(numbering, B, uneven, rows[uneven])
            drag = assemble(material.drag_forms, numbering, cells=~patches.uneven)[0]
            B, transfer = hybrid.constraints, hybrid.extend(transfer, linear)
        fluid = np.flatnonzero(~material.porous[:owned])
        mobility = _mobility(drag, numbering, fluid, (material.weights / conductivity)[fluid], patches)
        self.flow = product(mobility, gradient := B.transpose(PETSc.Mat()), mobility, gradient)
        L = product(B, self.flow)
        if hybrid:
            L.axpy(
                1 / _DRAG_WEIGHT[dim], hybrid.laplacian(material.drag_forms), PETSc.Mat.Structure.DIFFERENT
            )
        _ground(L, grounded)

        coarse = galerkin_product(L, transfer)
        inverse = _coarse_inverse(coarse, linear, conductivity * material.weights, patches)
        corrections = [Correction(transfer, inverse)]
        if patches.any_thin or patches.any_rough:
            labels = patches.for_laplacian(conductivity)[:owned, None]
            members = [np.broadcast_arrays(labels, rows + L.getOwnershipRange()[0])]
            if hybrid:
                members.append(np.broadcast_arrays(labels[uneven], hybrid.rows))
            blocks = Blocks.gather(mesh.comm, *np.hstack([np.reshape(pair, (2, -1)) for pair in members]))
            solves = BlockSolves(L, blocks)
            first, last = (
                Correction(solves.selection, sweep) for sweep in (solves.forwards, solves.backwards)
            )
            corrections = [first, *corrections, last]
        self.cycle = AuxiliarySpace(L, corrections, smoother=PointSmoother(L, to_scipy(L))).as_pc(L)


def _coarse_inverse(
    coarse: PETSc.Mat, linear: fem.FunctionSpace, conductivity: Array, patches: Patches
) -> PETSc.PC:
    """For L on the linear functions. Beside patches it is the weakest part, and the cheapest to improve."""
    if not patches.any_thin:
        return SmoothedAggregation(coarse, prefix="pressure_").as_pc(coarse)
    if patches.shapes.dim == 2 and coarse.size[0] <= _FACTORISED:
        return factorise(coarse, symmetry="symmetric", ordering=best_ordering(2), prefix="pressure_coarse_")
    multigrid = SmoothedAggregation(patches.shapes.edge_laplacian(linear, conductivity), prefix="pressure_")
    multigrid.update(coarse)
    return twice(multigrid.as_pc(coarse))


def _conductivity(material: Material, patches: Patches, speeds: Array, modes: int) -> Array:
    """For each local cell, with its ``modes`` of the pressure. A duct's is only right on the owned ones."""
    shapes, fluid = patches.shapes, ~material.porous
    widths = np.where(patches.stretched, shapes.longest / shapes.aspects, shapes.volumes ** (1 / shapes.dim))
    conductivity = np.where(fluid, _SUBGRID_CONDUCTIVITY * widths**2, material.permeability) / material.mu
    ducts = np.flatnonzero(fluid)[: speeds.size]
    conductivity[ducts] += (
        np.where(
            patches.stretched[ducts],
            _SLAB_CONDUCTIVITY[shapes.dim == 3 and modes > 1],
            _DUCT_CONDUCTIVITY[shapes.dim],
        )
        * speeds
    )
    return conductivity


def _mobility(
    drag: SymmetricMatrix, numbering: Numbering, fluid: NDArray[np.intp], resistance: Array, patches: Patches
) -> PETSc.Mat:
    """The inverse node blocks of the porous ``drag`` plus this resistance on the ``fluid`` cells."""
    scale = lumping_factor(numbering.basis)
    if patches.any_stretched:
        thin = patches.stretched[fluid]
        drag = drag.plus(lumped_couplings(numbering, fluid[thin], resistance[thin] / scale))
    shift = lumped_diagonal(numbering, fluid, resistance / scale)
    if patches.any_uneven:
        shift[shift + drag.diagonal() == 0] = 1.0  # rows of hybridised cells alone, which B does not use
    blocks = inverse_blocks(drag, shift)
    blocks.data /= scale * _DRAG_WEIGHT[patches.shapes.dim]
    return distributed(numbering, blocks)


def _ground(laplacian: PETSc.Mat, rows: NDArray[np.integer]) -> None:
    """Tie these local rows to zero."""
    diagonal = laplacian.getDiagonal()
    diagonal.array[rows] *= 2
    laplacian.setDiagonal(diagonal)

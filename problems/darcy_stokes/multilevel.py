"""The preconditioner that factorises no volume block.

It is block upper triangular on the merged system. The velocity block gets one auxiliary space cycle. The
inverse of the pressure's Schur complement is a sum with one term for each way the flow can resist:

- 2 mu M^-1 in the fluid, for viscosity at short range;
- L^-1, for drag. L is a Laplacian with the conductivity K / mu in the porous regions, and that of a duct in
  the fluid. It covers contrasts in K, long channels, and pockets of fluid that only a membrane drains;
- L^-1 G^T S^-1 G L^-1, for the viscous cost of the flux G that crosses the interface. S is the paper's
  sum of fractional Laplacians, inverted by rational approximation.
"""

from collections.abc import Mapping

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import csr_array

from problems.darcy_stokes.interface_norm import interface_inverse
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.spaces import Array
from problems.darcy_stokes.system import System
from solvers.core.preconditioner import Preconditioner
from solvers.matrices.sparse import from_scipy, to_scipy
from solvers.multilevel.aggregation import SmoothedAggregation
from solvers.multilevel.auxiliary_space import (
    AuxiliarySpace,
    Correction,
    galerkin_product,
    make_definite,
    prolongation,
)
from solvers.saddle.block_factorisation import BlockFactorisation
from solvers.saddle.levels import LevelCorrection
from solvers.smoothers.block_gauss_seidel import BlockGaussSeidel, inverse_blocks
from solvers.smoothers.gauss_seidel import PointSmoother
from solvers.smoothers.richardson import twice

# Weights fitted to iteration counts over degrees, dimensions and K. Changing one by a third adds about 10%.
_DRAG_WEIGHT = {2: 0.75, 3: 0.6}  # by dimension
_DUCT_CONDUCTIVITY = {2: 0.3, 3: 0.6}
_SUBGRID_CONDUCTIVITY = 0.03  # times h^2 / mu: what the linear space misses in a duct one cell wide
_RESOLVED_PORES = 0.3  # K / h^2


def multilevel(system: System, rational_tol: float) -> PETSc.PC:
    """Collective."""
    model, A = system.model, system.stiffness
    corrections, duct = [], np.zeros(model.spaces.basis.size)
    if model.medium.has_fluid:
        linear = fem.functionspace(model.spaces.mesh, ("Lagrange", 1, (model.spaces.dim,)))
        corrections.append(_linear_correction(system, linear))
        duct = _duct_drag(model, linear, corrections[0].inverse)
    schur = PressureInverse(system, duct, rational_tol)
    resistances = model.mu / (model.network.floating * model.spaces.divergence.unit**2)
    levelled = LevelCorrection(model.network.levels, schur.as_pc(schur.laplacian), resistances)
    pressure = levelled.as_pc(schur.laplacian)
    smoother, stiffness = BlockGaussSeidel(A, system.numbering.schedule), A.as_mat()
    velocity = AuxiliarySpace(stiffness, corrections, smoother=smoother).as_pc(stiffness)
    return BlockFactorisation(system.matrix, velocity, pressure, shape="upper").as_pc(system.matrix)


def _linear_correction(system: System, linear: fem.FunctionSpace) -> Correction:
    """Algebraic multigrid on the continuous linear vector fields in the fluid."""
    A, numbering, basis, dim = system.stiffness, system.numbering, system.model.spaces.basis, linear.dofmap.bs
    # Where drag dominates a row, the smoother deals with it, and the coarse space leaves it alone.
    share = numbering.spread(1 - system.drag.diagonal() / A.diagonal()) * system.model.inside(False)
    owned, nodes = basis.space.dofmap.index_map.size_local, linear.dofmap.index_map
    dofs = np.flatnonzero(share[:owned] > 1e-9).astype(np.int32)
    rows, vertices, values = basis.linear_interpolation(linear, dofs)
    columns = dim * nodes.local_to_global(vertices)[:, None] + np.arange(dim)
    entries = ((values * share[dofs[rows], None]).ravel(), (np.repeat(dofs[rows], dim), columns.ravel()))
    local = csr_array(entries, (owned, dim * nodes.size_global))
    local.eliminate_zeros()
    transfer = from_scipy(A.comm, local, dim * nodes.size_local).createSubMatrix(numbering.selection)
    coarse = A.galerkin(transfer, block=dim)
    make_definite(coarse)
    return Correction(transfer, SmoothedAggregation(coarse, prefix="velocity_").as_pc(coarse))


def _duct_drag(model: Model, linear: fem.FunctionSpace, cycle: PETSc.PC) -> Array:
    """The fluid's lumped mass matrix over its local conductivity: the speed that a unit force gives it."""
    basis, dim, nodes = model.spaces.basis, linear.dofmap.bs, linear.dofmap.index_map
    cells = np.flatnonzero(~model.medium.porous[: model.spaces.mesh.topology.index_map(dim).size_local])
    corners, volumes = linear.dofmap.list[cells], basis.volumes[cells]
    masses, speeds = la.vector(nodes), la.vector(nodes)
    masses.array[:] = np.bincount(corners.ravel(), np.repeat(volumes / (dim + 1), dim + 1), masses.array.size)
    masses.scatter_reverse(la.InsertMode.add)
    u, force = cycle.getOperators()[0].createVecs()
    for axis in range(dim):
        force.zeroEntries()
        force.array[axis::dim] = masses.array[: nodes.size_local]
        cycle.apply(force, u)
        speeds.array[: nodes.size_local] = np.maximum(speeds.array[: nodes.size_local], u.array[axis::dim])
    speeds.scatter_forward()
    unresolved = _SUBGRID_CONDUCTIVITY * volumes ** (2 / dim) / model.mu
    conductivity = _DUCT_CONDUCTIVITY[dim] * speeds.array[corners].mean(axis=1) + unresolved
    weights = volumes * dim / basis.nodes.size / conductivity
    return basis.sum(np.square(basis.directions[cells]).sum(axis=2) * weights[:, None], basis.dofs[cells])


class PressureInverse(Preconditioner):
    """The sum in this module's description. ``duct`` is the fluid's drag, at the local unknowns."""

    def __init__(self, system: System, duct: Array, rational_tol: float) -> None:
        model, B, numbering = system.model, system.divergence, system.numbering
        fluid = ~model.medium.porous[model.spaces.pressure_cells]
        self._viscous = 2 * model.mu * fluid / model.spaces.pressure_mass
        scale = _lumping_factor(model)
        blocks = inverse_blocks(system.drag, numbering.gather(duct) / scale)
        blocks.data /= scale * _DRAG_WEIGHT[model.spaces.dim]
        shape = (numbering.size, B.getSize()[1])
        mobility = csr_array((blocks.data, blocks.indices + numbering.start, blocks.indptr), shape)
        velocity = from_scipy(numbering.comm, mobility, numbering.size).matMult(B.transpose(PETSc.Mat()))
        self.laplacian = L = B.matMult(velocity).duplicate(copy=True)
        levels = model.network.levels
        _ground(L, levels.rows[model.network.grounded[levels.pieces]])
        transfer = prolongation(fem.functionspace(model.spaces.mesh, ("Lagrange", 1)), model.spaces.pressures)
        coarse = galerkin_product(L, transfer)
        cycle = Correction(transfer, SmoothedAggregation(coarse, prefix="pressure_").as_pc(coarse))
        self._drag = AuxiliarySpace(L, [cycle], smoother=PointSmoother(L, to_scipy(L))).as_pc(L)

        self._interface = None
        if system.trace and _interface_matters(model):
            # G amplifies the error that one cycle leaves, the more so the finer the mesh.
            self._drag = twice(self._drag)
            self._interface = interface_inverse(
                model.spaces, model.medium, model.mu, rational_tol, stiffness=2.0
            )
            self._flux = system.trace.matMult(velocity).duplicate(copy=True)
            self._work = (*L.createVecs(), self._flux.createVecLeft(), self._flux.createVecLeft())

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._drag.apply(x, y)
        if self._interface:
            load, extension, flux, stress = self._work
            self._flux.mult(y, flux)
            self._interface.apply(flux, stress)
            self._flux.multTranspose(stress, load)
            self._drag.apply(load, extension)
            y.axpy(1.0, extension)
        y.array[:] += self._viscous * x.array_r

    def describe(self) -> str:
        return "viscous mass term + drag Laplacian" + (" + interface term" if self._interface else "")

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"drag": self._drag} | ({"interface": self._interface} if self._interface else {})


def _lumping_factor(model: Model) -> float:
    """The total of a Lagrange mass matrix over that of its diagonal."""
    element = model.spaces.basis.lagrange.ufl_element().basix_element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    return float(weights.sum() / np.sum(weights @ element.tabulate(0, points)[0, :, :, 0] ** 2))


def _ground(laplacian: PETSc.Mat, rows: np.ndarray) -> None:
    """Tie these local rows to zero."""
    diagonal = laplacian.getDiagonal()
    diagonal.array[rows] *= 2
    laplacian.setDiagonal(diagonal)


def _interface_matters(model: Model) -> bool:
    """Where pores are much smaller than cells, drag outweighs the interface term at every wavelength."""
    medium = model.medium
    assert model.spaces.interface
    cells = model.spaces.interface.inside[:, 0]
    sizes = model.spaces.basis.volumes[cells] ** (1 / model.spaces.dim) / model.spaces.degree
    largest = (medium.permeability[cells] / sizes**2).max(initial=0)
    return model.spaces.mesh.comm.allreduce(largest, op=MPI.MAX) > _RESOLVED_PORES

"""The preconditioner that factorises no volume block.

It is block upper triangular on the merged system. The velocity block gets one auxiliary space cycle. The
inverse of the pressure's Schur complement is a sum with one term for each way the flow can resist. Where
cells are stretched or K is rough, each part also solves exactly on patches of a bounded size. With inertia
the velocity gets another cycle, and the system a multiple of grad div.

Only this module knows the model. The parts are handed what they need.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from petsc4py import PETSc

from problems.darcy_stokes.device.spaces import Array, Spaces
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.solving.interface_norm import interface_inverse
from problems.darcy_stokes.solving.multilevel.convection import ConvectiveCycles
from problems.darcy_stokes.solving.multilevel.drag import DragLaplacian
from problems.darcy_stokes.solving.multilevel.patches import Material, Patches
from problems.darcy_stokes.solving.multilevel.pressure import InterfaceTerm, PressureInverse, slab_term
from problems.darcy_stokes.solving.multilevel.velocity import VelocityCycle
from problems.darcy_stokes.system import System
from problems.toolkit.fem.cut_space import cut_space
from solvers.matrices.sparse import square_layout
from solvers.saddle.augmented import Augmented
from solvers.saddle.block_factorisation import BlockFactorisation
from solvers.saddle.levels import LevelCorrection

_RESOLVED_PORES = 0.3  # K / h^2
_AUGMENT = 20.0  # times mu. It halves the iterations; much more would rival the jump penalty.


class Multilevel:
    """The parts that the system's symmetric matrices decide. ``pc`` adds its convection. Collective."""

    def __init__(self, system: System, rational_tol: float) -> None:
        model, A, B, numbering = system.model, system.stiffness, system.divergence, system.numbering
        spaces, network, material = model.spaces, model.network, material_of(system)
        patches = Patches(spaces.basis, material)
        self._system, self._velocity = system, VelocityCycle(A, system.drag, numbering, material, patches)

        self._material, self._slabs = material, patches.slabs
        self._cycles: ConvectiveCycles | None = None
        slabs = interface = None
        if self._velocity.broken:
            slabs = slab_term(A, B, numbering, self._velocity.broken, patches.slabs, spaces.divergence.rows)
        grounded = network.levels.rows[network.grounded[network.levels.pieces]]
        speeds = _viscous_speeds(model, self._velocity.speeds())
        drag = DragLaplacian(system.drag, B, numbering, spaces.pressures, material, patches, speeds, grounded)
        cells, layout = spaces.pressure_cells, square_layout(B)
        mu = model.mu * model.medium.thickening * (~material.porous & ~patches.stretched)
        if spaces.interface and _interface_matters(spaces, material.permeability):
            inverse = interface_inverse(spaces, model.medium, model.mu, rational_tol, stiffness=2.0)
            interface = InterfaceTerm(system.trace, inverse)
        self._within = PressureInverse(2 * mu[cells] / spaces.pressure_mass, drag, slabs, interface)
        resistances = model.mu / (network.floating * spaces.divergence.unit**2)
        self._pressure = LevelCorrection(network.levels, self._within.as_pc(layout), resistances).as_pc(
            layout
        )

    def pc(self) -> PETSc.PC:
        """For the system's present matrix."""
        system, model, matrix = self._system, self._system.model, self._system.matrix
        if not system.convection:
            return BlockFactorisation(matrix, self._velocity.pc, self._pressure, shape="upper").as_pc(matrix)
        spaces, fluid = model.spaces, ~model.medium.porous
        self._cycles = self._cycles or ConvectiveCycles(
            system.stiffness, system.numbering, self._velocity, self._material, self._slabs
        )
        gamma = _AUGMENT * model.mu * model.medium.thickening * fluid
        self._within.augment = augment = gamma[spaces.pressure_cells] / spaces.pressure_mass
        self._within.convection = system.convect
        velocity = self._cycles(system.convection, matrix.getNestSubMatrix(0, 0), system.divergence, augment)
        inverse = BlockFactorisation(matrix, velocity, self._pressure, shape="upper").as_pc(matrix)
        return Augmented(inverse, system.divergence, augment, model.network.levels.differences).as_pc(matrix)


def material_of(system: System) -> Material:
    """What the parts need to know of the model's cells."""
    medium, spaces = system.model.medium, system.model.spaces
    varying = np.array([part.varies and part.porous for part in medium.parts])[medium.part]
    tensorial = np.array([isinstance(part.K, tuple) and part.porous for part in medium.parts])
    cells = np.flatnonzero(tensorial[medium.part]).astype(np.int32)
    tensors = medium.tensors(cells, compute_midpoints(spaces.mesh, spaces.dim, cells)[:, None])[:, 0]
    weights = spaces.volumes / spaces.basis.volumes
    return Material(
        medium.fluid.mu,
        medium.porous,
        medium.permeability,
        varying,
        cells,
        tensors,
        system.drag_forms,
        weights,
        system.model.network.riddled,
        *_parted_spaces(system.model),
    )


def _parted_spaces(model: Model) -> tuple[fem.FunctionSpace, fem.FunctionSpace]:
    """Cut along the inner membranes that resist more than the smallest cell's viscosity does."""
    spaces, mesh = model.spaces, model.spaces.mesh
    size = mesh.comm.allreduce(spaces.basis.volumes.min(initial=np.inf), op=MPI.MIN) ** (1 / spaces.dim)
    tight = [m.facets for m in model.membranes.values() if not m.exterior and model.mu * m.permeance < size]
    if not tight:
        return fem.functionspace(mesh, ("Lagrange", 1)), spaces.basis.lagrange
    return cut_space(mesh, 1, np.concatenate(tight)), cut_space(mesh, spaces.degree, np.concatenate(tight))


def _viscous_speeds(model: Model, speeds: Array) -> Array:
    """The speeds that a unit force would give the fluid without the drag that L has already."""
    medium = model.medium
    drags = (
        model.mu * medium.tightness
        + (model.state.rate if model.state else 0.0) * medium.fluid.rho / medium.porosity
    )
    return speeds / np.maximum(1 - 2 * speeds * drags[~medium.porous][: speeds.size], 0.02)


def _interface_matters(spaces: Spaces, permeability: Array) -> bool:
    """Where pores are much smaller than cells, drag outweighs the interface term at every wavelength."""
    assert spaces.interface
    cells = spaces.interface.inside[:, 0]
    sizes = spaces.basis.volumes[cells] ** (1 / spaces.dim) / spaces.degree
    largest = (permeability[cells] / sizes**2).max(initial=0)
    return spaces.mesh.comm.allreduce(largest, op=MPI.MAX) > _RESOLVED_PORES

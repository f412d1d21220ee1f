"""The preconditioner that factorises no volume block.

It is block upper triangular on the merged system. The velocity block gets one auxiliary space cycle. The
inverse of the pressure's Schur complement is a sum with one term for each way the flow can resist. Where
cells are stretched or K is rough, each part also solves exactly on patches of a bounded size.

Only this module knows the model. The parts are handed what they need.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import compute_midpoints
from petsc4py import PETSc

from problems.darcy_stokes.interface_norm import interface_inverse
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.multilevel.drag import DragLaplacian
from problems.darcy_stokes.multilevel.patches import Material, Patches
from problems.darcy_stokes.multilevel.pressure import InterfaceTerm, PressureInverse, slab_term
from problems.darcy_stokes.multilevel.velocity import VelocityCycle
from problems.darcy_stokes.spaces import Array, Spaces
from problems.darcy_stokes.system import System
from solvers.matrices.sparse import square_layout
from solvers.saddle.block_factorisation import BlockFactorisation
from solvers.saddle.levels import LevelCorrection

_RESOLVED_PORES = 0.3  # K / h^2


def multilevel(system: System, rational_tol: float) -> PETSc.PC:
    """Collective."""
    model, A, B, numbering = system.model, system.stiffness, system.divergence, system.numbering
    spaces, network, material = model.spaces, model.network, material_of(model)
    patches = Patches(spaces.basis, material)
    velocity = VelocityCycle(A, system.drag, numbering, material, patches)

    grounded = network.levels.rows[network.grounded[network.levels.pieces]]
    drag = DragLaplacian(
        system.drag, B, numbering, spaces.pressures, material, patches, velocity.speeds(), grounded
    )
    cells, layout = spaces.pressure_cells, square_layout(B)
    mass_term = 2 * model.mu * (~material.porous & ~patches.stretched)[cells] / spaces.pressure_mass
    slabs = interface = None
    if velocity.broken:
        slabs = slab_term(A, B, numbering, velocity.broken, patches.slabs[cells])
    if system.trace and _interface_matters(spaces, material.permeability):
        inverse = interface_inverse(spaces, model.medium, model.mu, rational_tol, stiffness=2.0)
        interface = InterfaceTerm(system.trace, inverse)
    within = PressureInverse(mass_term, drag, slabs, interface).as_pc(layout)
    resistances = model.mu / (network.floating * spaces.divergence.unit**2)
    pressure = LevelCorrection(network.levels, within, resistances).as_pc(layout)
    return BlockFactorisation(system.matrix, velocity.pc, pressure, shape="upper").as_pc(system.matrix)


def material_of(model: Model) -> Material:
    """What the parts need to know of the model's cells."""
    medium, spaces = model.medium, model.spaces
    varying = np.array([part.varies for part in medium.parts])[medium.part]
    tensorial = np.array([isinstance(part.K, tuple) for part in medium.parts])
    cells = np.flatnonzero(tensorial[medium.part]).astype(np.int32)
    tensors = medium.tensors(cells, compute_midpoints(spaces.mesh, spaces.dim, cells)[:, None])[:, 0]
    return Material(model.mu, medium.porous, medium.permeability, varying, cells, tensors, model.forms(True))


def _interface_matters(spaces: Spaces, permeability: Array) -> bool:
    """Where pores are much smaller than cells, drag outweighs the interface term at every wavelength."""
    assert spaces.interface
    cells = spaces.interface.inside[:, 0]
    sizes = spaces.basis.volumes[cells] ** (1 / spaces.dim) / spaces.degree
    largest = (permeability[cells] / sizes**2).max(initial=0)
    return spaces.mesh.comm.allreduce(largest, op=MPI.MAX) > _RESOLVED_PORES

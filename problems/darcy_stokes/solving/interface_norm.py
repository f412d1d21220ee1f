"""The inverse of the multiplier's norm, S = ((-Lap + I)^(-1/2) + K (-Lap + I)^(1/2)) / mu."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.device.medium import Medium
from problems.darcy_stokes.device.spaces import Spaces
from solvers.elements.surface_laplacian import surface_matrices
from solvers.papers.rational_approximation.fractional import FractionalInverse


def interface_inverse(
    spaces: Spaces, medium: Medium, mu: float, tolerance: float, *, stiffness: float = 1.0
) -> PETSc.PC:
    """S^-1, with ``stiffness`` times mu in the viscous term, and I over the square of the domain's length.

    K may vary. With the Laplacian weighted by K^(3/2) and the mass by K^(1/2), the eigenvalues are K times
    the usual ones, and S is the same function x^(-1/2) + x^(1/2) of them for every K.
    """
    assert spaces.interface and spaces.multipliers
    K = medium.permeability[spaces.interface.inside[:, 0]]
    geometry = spaces.interface.mesh.geometry
    reaction, density = (
        K / medium.length**2,
        np.sqrt(K) * spaces.weight(geometry.x[geometry.dofmaps[0]].mean(axis=1)),
    )
    operator, mass = surface_matrices(
        spaces.multipliers, diffusion=density * K, reaction=density * reaction, density=density
    )
    lowest = spaces.mesh.comm.allreduce(reaction.min(initial=np.inf), op=MPI.MIN)
    return FractionalInverse(
        operator, mass, a=1 / (stiffness * mu), s=-0.5, b=1 / mu, t=0.5,
        lowest=lowest, tolerance=tolerance, prefix="interface_",
    ).as_pc(mass)  # fmt: skip

"""The inverse of the multiplier's norm, S = ((-Lap + I)^(-1/2) + K (-Lap + I)^(1/2)) / mu."""

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.model import Model
from solvers.elements.surface_laplacian import surface_matrices
from solvers.papers.rational_approximation.fractional import FractionalInverse


def interface_inverse(model: Model, *, stiffness: float = 1.0) -> PETSc.PC:
    """S^-1, with ``stiffness`` times mu in the viscous term, and I over the square of the domain's length.

    K may vary. With the Laplacian weighted by K^(3/2) and the mass by K^(1/2), the eigenvalues are K times
    the usual ones, and S is the same function x^(-1/2) + x^(1/2) of them for every K.
    """
    medium, settings = model.medium, model.settings
    assert medium.interface and model.multipliers
    K = medium.permeability[medium.interface.inside[:, 0]]
    reaction = K / medium.length**2
    operator, mass = surface_matrices(
        model.multipliers, diffusion=K**1.5, reaction=np.sqrt(K) * reaction, density=np.sqrt(K)
    )
    lowest = min(model.mesh.comm.allgather(reaction.min(initial=np.inf)))
    return FractionalInverse(
        operator, mass, a=1 / (stiffness * settings.mu), s=-0.5, b=1 / settings.mu, t=0.5,
        lowest=lowest, tolerance=settings.rational_tol, prefix="interface_",
    ).as_pc(mass)  # fmt: skip

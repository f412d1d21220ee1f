"""Algebraic multigrid and polynomial inverses, with defaults that suit symmetric positive matrices."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.core.options import Options, create_pc
from solvers.multilevel.auxiliary_space import (
    AuxiliarySpace,
    Correction,
    galerkin_product,
    make_definite,
    prolongation,
)

_GAMG: Options = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_threshold_scale": 0.5,
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_esteig_ksp_type": "cg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def algebraic_multigrid(
    matrix: PETSc.Mat,
    *,
    near_null_space: PETSc.NullSpace | None = None,
    singular: bool = False,
    prefix: str = "amg_",
    options: Options | None = None,
) -> PETSc.PC:
    """One symmetric V-cycle of smoothed aggregation (GAMG) with Gauss-Seidel smoothing.

    It suits operators like the Laplacian on linear elements. A ``singular`` matrix gets a pseudo-inverse
    on the coarsest level.
    """
    if near_null_space is not None:
        matrix.setNearNullSpace(near_null_space)
    coarsest: Options = {"mg_coarse_pc_type": "svd", "pc_gamg_coarse_eq_limit": 60} if singular else {}
    pc = create_pc(matrix, prefix, {**_GAMG, **coarsest, **(options or {})})
    if pc.getType() == PETSc.PC.Type.GAMG:
        # An aggregate with fewer unknowns than modes leaves singular blocks, on which Gauss-Seidel fails.
        for level in range(1, pc.getMGLevels() - 1):
            make_definite(pc.getMGSmoother(level).getOperators()[0])
    return pc


def lagrange_multigrid(
    matrix: PETSc.Mat,
    space: fem.FunctionSpace,
    *,
    bcs: Sequence[fem.DirichletBC] = (),
    rigid: bool = False,
    singular: bool = False,
    sweeps: int = 1,
    prefix: str = "amg_",
    options: Options | None = None,
) -> PETSc.PC:
    """One V-cycle for a matrix on a scalar or vector Lagrange space of any degree.

    Aggregation is weak above degree 1, so the first coarse level is the linear space on the same mesh.
    ``bcs`` are the conditions that the matrix was assembled with. Set ``rigid`` for a form in the
    symmetric gradient, whose slow modes include rotations.
    """
    if space.ufl_element().embedded_superdegree == 1:
        modes = rigid_body_modes(space) if rigid else None
        return algebraic_multigrid(
            matrix, near_null_space=modes, singular=singular, prefix=prefix, options=options
        )
    linear = fem.functionspace(space.mesh, ("Lagrange", 1, space.value_shape))
    transfer = prolongation(linear, space, bcs=bcs)
    coarse = algebraic_multigrid(
        galerkin_product(matrix, transfer),
        near_null_space=rigid_body_modes(linear) if rigid else None,
        singular=singular,
        prefix=prefix,
        options=options,
    )
    return AuxiliarySpace(matrix, [Correction(transfer, coarse)], sweeps=sweeps).as_pc(matrix)


def rigid_body_modes(space: fem.FunctionSpace) -> PETSc.NullSpace:
    """The translations and rotations in a vector Lagrange space."""
    dim, owned = space.mesh.geometry.dim, space.dofmap.index_map.size_local
    x: NDArray[np.float64] = space.tabulate_dof_coordinates()[:owned, :dim].copy()
    coordinates = PETSc.Vec().createWithArray(x.ravel(), bsize=dim, comm=space.mesh.comm)
    return PETSc.NullSpace().createRigidBody(coordinates)


def chebyshev(
    matrix: PETSc.Mat, *, steps: int, bounds: tuple[float, float] | None = None, prefix: str = "chebyshev_"
) -> PETSc.PC:
    """A fixed number of Chebyshev-Jacobi steps: a linear, symmetric inverse for a mass matrix.

    ``bounds`` enclose the spectrum of diag(M)^-1 M, for instance (1/2, 1 + d/2) for linear elements on
    simplices. Without them it is estimated.
    """
    spectrum: Options = (
        {"ksp_ksp_chebyshev_eigenvalues": f"{bounds[0]},{bounds[1]}"}
        if bounds
        else {"ksp_ksp_chebyshev_esteig": "0.9,0,0,1.1", "ksp_esteig_ksp_type": "cg"}
    )
    defaults: Options = {
        "pc_type": "ksp",
        "ksp_ksp_type": "chebyshev",
        "ksp_ksp_max_it": steps,
        "ksp_ksp_norm_type": "none",
        "ksp_ksp_convergence_test": "skip",
        "ksp_pc_type": "jacobi",
        **spectrum,
    }
    return create_pc(matrix, prefix, defaults)

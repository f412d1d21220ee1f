"""The Stokes solvers, by name."""

from collections.abc import Callable

import ufl
from petsc4py import PETSc

from problems.compilation import compile_form
from problems.stokes.blocks import Blocks
from solvers.block_factorisation import BlockFactorisation
from solvers.element_schur import dual_schur, primal_schur
from solvers.krylov import create_ksp


def direct(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """LDL^T factors. GMRES takes one step, or refines the solution if pivoting has cost digits."""
    blocks.factors_fit(warn=True)
    return create_ksp(matrix, "gmres", blocks.whole(matrix, "symmetric"))


def natural(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """MINRES with the inner products of the two spaces."""
    return _minres(matrix, blocks, matrix.getNestSubMatrix(0, 0), blocks.model.mass)


def dual(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """MINRES with the dual element Schur complement in place of the pressure's mass matrix."""
    complement = dual_schur(blocks.model.laplacian_form, blocks.model.divergence_form)
    return _minres(matrix, blocks, matrix.getNestSubMatrix(0, 0), complement)


def primal(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """MINRES with the primal element Schur complement in place of the viscous operator."""
    model = blocks.model
    viscous = compile_form(
        model.viscous(ufl.TrialFunction(model.V), ufl.TestFunction(model.V)), model.context
    )
    complement = primal_schur(viscous, model.divergence_form, model.mass_form)
    return _minres(matrix, blocks, model.constraints.square(complement), model.mass)


def triangular(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """GMRES with a block triangular preconditioner, whose count does not grow with a channel's length."""
    velocity = blocks.velocity(matrix.getNestSubMatrix(0, 0))
    schur = blocks.for_channels(blocks.mass(blocks.model.mass), velocity)
    return create_ksp(matrix, "gmres", BlockFactorisation(matrix, velocity, schur, shape="upper"))


def _minres(matrix: PETSc.Mat, blocks: Blocks, velocity: PETSc.Mat, pressure: PETSc.Mat) -> PETSc.KSP:
    inverses = blocks.velocity(velocity, sweeps=3), blocks.mass(pressure, steps=5)
    return create_ksp(matrix, "minres", BlockFactorisation(matrix, *inverses, shape="diagonal"))


RECIPES: dict[str, Callable[[PETSc.Mat, Blocks], PETSc.KSP]] = {
    recipe.__name__: recipe for recipe in (direct, dual, primal, natural, triangular)
}

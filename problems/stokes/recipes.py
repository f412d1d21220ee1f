"""The Stokes solvers, by name."""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from petsc4py import PETSc

from problems.stokes.blocks import Blocks
from problems.toolkit.fem.compilation import compile_form
from solvers.core.preconditioner import Preconditioner
from solvers.drivers.direct import factorise_saddle_point
from solvers.drivers.krylov import create_ksp
from solvers.papers.element_schur.complements import dual_schur, primal_schur
from solvers.saddle.block_factorisation import BlockFactorisation


class _Refined(Preconditioner):
    """Inexact factors, with one step of iterative refinement."""

    def __init__(self, matrix: PETSc.Mat, factors: PETSc.PC) -> None:
        self._matrix, self._factors, self._work = matrix, factors, matrix.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        residual, update = self._work
        self._factors.apply(x, y)
        self._matrix.mult(y, residual)
        residual.aypx(-1.0, x)
        self._factors.apply(residual, update)
        y.axpy(1.0, update)

    def describe(self) -> str:
        return "factors with one step of refinement"

    def parts(self) -> Mapping[str, PETSc.PC]:
        return {"factors": self._factors}


def direct(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """LDL^T factors without pivoting. GMRES takes one step, unless the system is very ill conditioned."""
    blocks.factors_fit(warn=True)
    schur = np.concatenate([np.zeros(blocks.model.sizes[0]), blocks.model.mass.getDiagonal().array])
    factors = factorise_saddle_point(matrix, schur, ordering=blocks.ordering)
    return create_ksp(matrix, "gmres", _Refined(matrix, factors))


def natural(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """MINRES with the inner products of the two spaces."""
    return _minres(matrix, blocks, blocks.model.mass)


def dual(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """MINRES with the dual element Schur complement in place of the pressure's mass matrix."""
    complement = dual_schur(blocks.model.laplacian_form, blocks.model.divergence_form)
    return _minres(matrix, blocks, complement)


def primal(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """MINRES with the primal element Schur complement in place of the viscous operator."""
    model = blocks.model
    viscous = compile_form(
        model.viscous(ufl.TrialFunction(model.V), ufl.TestFunction(model.V)), model.context
    )
    complement = primal_schur(viscous, model.divergence_form, model.mass_form)
    return _minres(matrix, blocks, model.mass, model.constraints.square(complement))


def triangular(matrix: PETSc.Mat, blocks: Blocks) -> PETSc.KSP:
    """GMRES with a block triangular preconditioner, whose count does not grow with a channel's length."""
    velocity = blocks.viscous(matrix.getNestSubMatrix(0, 0))
    schur = blocks.for_channels(blocks.mass(blocks.model.mass), blocks.darcy(velocity))
    return create_ksp(matrix, "gmres", BlockFactorisation(matrix, velocity, schur, shape="upper"))


def _minres(
    matrix: PETSc.Mat, blocks: Blocks, pressure: PETSc.Mat, velocity: PETSc.Mat | None = None
) -> PETSc.KSP:
    """The blocks are solved nearly exactly, so that the count is that of the Schur complement."""
    if velocity is None:
        leading = blocks.viscous(matrix.getNestSubMatrix(0, 0), sweeps=3)
    else:
        leading = blocks.velocity(velocity, sweeps=3)
    inverses = leading, blocks.mass(pressure, steps=5)
    return create_ksp(matrix, "minres", BlockFactorisation(matrix, *inverses, shape="diagonal"))


RECIPES: dict[str, Callable[[PETSc.Mat, Blocks], PETSc.KSP]] = {
    recipe.__name__: recipe for recipe in (direct, dual, primal, natural, triangular)
}

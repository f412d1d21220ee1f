"""The solvers: a factorisation, or MINRES with one of three block-diagonal preconditioners."""

import numpy as np
from dolfinx.fem.petsc import discrete_gradient
from petsc4py import PETSc

from problems.maxwell.settings import CaseSettings
from problems.maxwell.system import System
from problems.toolkit.case.context import Context
from problems.toolkit.fem.assembly import matrix_of
from problems.toolkit.fem.compilation import compile_form
from solvers.core.report import SolverReport
from solvers.drivers.direct import best_ordering, factorise
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.multilevel.auxiliary_space import Correction, constrain
from solvers.multilevel.edge_multigrid import W_CYCLE, curl_multigrid
from solvers.multilevel.multigrid import lagrange_multigrid
from solvers.papers.element_schur.complements import dual_schur, primal_schur
from solvers.saddle.block_factorisation import BlockFactorisation
from solvers.smoothers.richardson import twice

type Blocks = tuple[PETSc.Mat, PETSc.Mat]

_FIRST_GUESS = {"ksp_rtol": 1e-8, "ksp_atol": 1e-300, "ksp_max_it": 50}


def solve_system(system: System, settings: CaseSettings, context: Context) -> SolverReport:
    """Solve with the solver that the settings name, and add the solution to the system's functions."""
    method = "natural" if settings.solver == "auto" else settings.solver
    load, solution = system.rhs.copy(), system.rhs.duplicate()
    with context.stage("setup"):
        blocks = _norm_blocks(system, method, context)
        scaling = load.duplicate()
        scaling.array[:] = np.concatenate([block.getDiagonal().array for block in blocks]) ** -0.5
        if method == "direct":
            # It stops on the residual: with a contrast in Rem, the corrections never get small.
            factors = twice(factorise(system.matrix, symmetry="symmetric"))
            ksp = create_ksp(system.matrix, "fgmres", factors)
        else:
            V, Q = system.field.function_space, system.multiplier.function_space
            gradient = constrain(discrete_gradient(Q, V), [system.bc]).matMult(system.potentials.extension)
            gradient = constrain(gradient)
            field, multiplier = _inverses(system, blocks, gradient, exact=settings.blocks == "exact")
            preconditioner = BlockFactorisation(system.matrix, field, multiplier, shape="diagonal")
            ksp = create_ksp(system.matrix, "minres", preconditioner)
    with context.stage("solve"):
        if method != "direct":
            poisson = create_ksp(blocks[1], "cg", multiplier, prefix="guess_", options=_FIRST_GUESS)
            guess = _guess_multiplier(system, gradient, poisson)
            load -= system.matrix @ guess
            system.add(guess)
        control = context.control(settings)
        report = solve_linear(
            ksp, load, solution, name=method, control=control, norm=lambda r: (scaling * r).norm()
        )
        system.add(solution)
    return report


def _norm_blocks(system: System, method: str, context: Context) -> Blocks:
    """The preconditioner's matrices for the field and the multiplier."""
    forms, bcs = system.forms, [system.bc]
    leading = system.matrix.getNestSubMatrix(0, 0).duplicate()
    if method == "primal":
        primal_schur(*compile_form([forms.A, forms.B, forms.W], context), bcs=bcs, out=leading)
    else:
        matrix_of(forms.Y, context, bcs=bcs, out=leading)
    if method == "dual":
        laplacian = dual_schur(*compile_form([forms.Y, forms.B], context))
    else:
        laplacian = matrix_of(forms.W, context)
    return leading, system.potentials.restrict(laplacian)


def _inverses(
    system: System, blocks: Blocks, gradient: PETSc.Mat, *, exact: bool
) -> tuple[PETSc.PC, PETSc.PC]:
    V, Q = system.field.function_space, system.multiplier.function_space
    if exact:
        ordering = best_ordering(V.mesh.topology.dim)
        return (
            factorise(blocks[0], symmetry="definite", ordering=ordering, prefix="field_"),
            factorise(blocks[1], symmetry="definite", ordering=ordering, prefix="multiplier_"),
        )
    multiplier = lagrange_multigrid(
        blocks[1], Q, bcs=[system.potentials.unused], prefix="multiplier_", options=W_CYCLE
    )
    # On gradients the first block equals the second, so one hierarchy serves both.
    gradients = Correction(gradient, multiplier)
    return curl_multigrid(blocks[0], V, bcs=[system.bc], gradients=gradients, prefix="field_"), multiplier


def _guess_multiplier(system: System, gradient: PETSc.Mat, poisson: PETSc.KSP) -> PETSc.Vec:
    """The multiplier alone, which solves a Poisson problem for the gradient part of the source.

    At a large Rem that part dwarfs the rest, and a tolerance relative to it would leave the field wrong.
    """
    divergence, source = gradient.createVecs()
    source.array[:] = system.rhs.array_r[: source.getLocalSize()]
    gradient.multTranspose(source, divergence)
    multiplier, guess = divergence.duplicate(), system.rhs.duplicate()
    poisson.solve(divergence, multiplier)
    guess.array[:] = np.concatenate([np.zeros(source.getLocalSize()), multiplier.array_r])
    return guess

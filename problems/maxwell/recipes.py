"""The solvers: a factorisation, or MINRES with one of three block-diagonal preconditioners."""

from dolfinx.fem.petsc import assemble_matrix, discrete_gradient
from petsc4py import PETSc

from problems.compilation import compile_form
from problems.context import Context
from problems.maxwell.settings import CaseSettings
from problems.maxwell.system import System
from solvers.auxiliary_space import Correction, constrain
from solvers.block_factorisation import BlockFactorisation
from solvers.curl_multigrid import curl_multigrid
from solvers.direct import Ordering, factorise
from solvers.element_schur import dual_schur, primal_schur
from solvers.krylov import create_ksp
from solvers.multigrid import lagrange_multigrid

type Blocks = tuple[PETSc.Mat, PETSc.Mat]


def norm_blocks(system: System, method: str, context: Context) -> Blocks:
    """The preconditioner's matrices for the field and the multiplier. Collective."""
    forms, bcs = system.forms, [system.bc]
    A, B, Y, W = forms.A, forms.B, forms.Y, forms.W
    leading = system.matrix.getNestSubMatrix(0, 0).duplicate()
    if method == "primal":
        primal_schur(*compile_form([A, B, W], context), bcs=bcs, out=leading)
    else:
        assemble_matrix(leading, compile_form(Y, context), bcs=bcs).assemble()
    if method == "dual":
        laplacian = dual_schur(*compile_form([Y, B], context))
    else:
        laplacian = assemble_matrix(compile_form(W, context))
        laplacian.assemble()
    return leading, system.potentials.restrict(laplacian)


def create_solver(system: System, blocks: Blocks, settings: CaseSettings) -> PETSc.KSP:
    """The Krylov solver that the settings name, set up. Collective."""
    V, Q = system.field.function_space, system.multiplier.function_space
    ordering: Ordering = "amf" if V.mesh.topology.dim == 2 else "metis"
    if settings.solver == "direct":
        factors = factorise(system.matrix, symmetry="symmetric", ordering=ordering)
        return create_ksp(system.matrix, "richardson", factors, options={"ksp_norm_type": "preconditioned"})
    if settings.blocks == "exact":
        field, multiplier = (
            factorise(block, symmetry="definite", ordering=ordering, prefix=prefix)
            for block, prefix in zip(blocks, ("field_", "multiplier_"), strict=True)
        )
    else:
        multiplier = lagrange_multigrid(blocks[1], Q, bcs=[system.potentials.unused], prefix="multiplier_")
        # On gradients the first block equals the second, so one hierarchy serves both.
        gradient = constrain(discrete_gradient(Q, V), [system.bc]).matMult(system.potentials.extension)
        gradients = Correction(constrain(gradient), multiplier)
        field = curl_multigrid(blocks[0], V, bcs=[system.bc], gradients=gradients, prefix="field_")
    preconditioner = BlockFactorisation(system.matrix, field, multiplier, shape="diagonal")
    return create_ksp(system.matrix, "minres", preconditioner)

"""The solvers by name."""

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.block_diagonal import FiveFields
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.multilevel import multilevel
from problems.darcy_stokes.stages import Stage, solve_in_stages
from problems.darcy_stokes.system import Solution, System
from problems.toolkit.case.context import Context
from solvers.core.report import Control, SolverReport
from solvers.drivers.direct import best_ordering, factorise_saddle_point
from solvers.drivers.weighted_gmres import WeightedGMRES

_FIRST_STAGE = 1e-3  # enough to learn the scale of each compartment's flow


def solve_with(
    name: str, model: Model, control: Control, context: Context, *, rational_tol: float
) -> tuple[Solution, SolverReport]:
    """Assemble the system, set a solver up and run it. Collective."""
    with context.stage("assemble"):
        system = System(model)
    with context.stage("setup"):
        PETSc.garbage_cleanup(context.comm)  # on several ranks, PETSc frees nothing until it is told to
        stage = _stage(name, system, rational_tol)
        PETSc.garbage_cleanup(context.comm)
    with context.stage("solve"):
        # MINRES runs as in the paper, to the tolerance in its own norm, and goes on only if that misled it.
        first, slack = (control.rtol, 1e3) if name == "block_diagonal" else (_FIRST_STAGE, 1.0)
        x, report = solve_in_stages(system, stage, name=name, control=control, first=first, slack=slack)
        return system.solution(x), report


def _stage(name: str, system: System, rational_tol: float) -> Stage:
    if name == "block_diagonal":
        return FiveFields(system, rational_tol).solve
    return WeightedGMRES(
        system.matrix, _factors(system) if name == "direct" else multilevel(system, rational_tol)
    ).solve


def _factors(system: System) -> PETSc.PC:
    B, size = system.constraint, system.numbering.size
    matrix = PETSc.Mat().createNest(
        [[system.stiffness.as_aij(), B.transpose(PETSc.Mat())], [B, None]], comm=B.comm
    )
    schur = system.diagonal * (np.arange(system.diagonal.size) >= size)
    return factorise_saddle_point(matrix, schur, ordering=best_ordering(system.model.spaces.dim))

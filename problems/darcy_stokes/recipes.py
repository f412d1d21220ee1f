"""The solvers by name."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.accuracy import Stage, solve_in_stages
from problems.darcy_stokes.interface_norm import interface_inverse
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.multilevel import multilevel
from problems.darcy_stokes.system import FiveFieldSystem, MergedSystem, Solution, System
from solvers.core.options import create_pc
from solvers.core.report import Control, SolverReport
from solvers.drivers.direct import best_ordering, factorise, factorise_saddle_point
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.drivers.weighted_gmres import WeightedGMRES
from solvers.elements.nodal.assembly import assemble
from solvers.matrices.sparse import diagonal_matrix
from solvers.saddle.block_diagonal import block_diagonal

_FIRST_STAGE = 1e-3  # enough to learn the scale of each region's flow


def solve_with(name: str, model: Model, control: Control) -> tuple[Solution, SolverReport]:
    """Assemble the system that a solver works on, set the solver up and run it. Collective."""
    context = model.context
    with context.stage("assemble"):
        system = MergedSystem(model) if name == "multilevel" else FiveFieldSystem(model)
    with context.stage("setup"):
        PETSc.garbage_cleanup(model.mesh.comm)  # on several ranks, PETSc frees nothing until it is told to
        stage = _RECIPES[name](system)
        PETSc.garbage_cleanup(model.mesh.comm)
    with context.stage("solve"):
        # MINRES runs as in the paper, to the tolerance in its own norm, and goes on only if that misled it.
        first, slack = (control.rtol, 1e3) if name == "block_diagonal" else (_FIRST_STAGE, 1.0)
        x, report = solve_in_stages(system, stage, name=name, control=control, first=first, slack=slack)
        return system.solution(x), report


def _multilevel(system: MergedSystem) -> Stage:
    return WeightedGMRES(system.matrix, multilevel(system)).solve


def _direct(system: System) -> Stage:
    constraints = np.arange(system.part.size) >= sum(f.rhs.size for f in system.fields[: system.velocities])
    ordering = best_ordering(system.model.medium.domain.dim)
    factors = factorise_saddle_point(system.matrix, system.diagonal * constraints, ordering=ordering)
    return WeightedGMRES(system.matrix, factors).solve


def _block_diagonal(system: FiveFieldSystem) -> Stage:
    """The paper's preconditioner, diag(A_S, mu/K (I - L^2 grad div), I/mu, K/(mu L^2) I, S)^-1, in MINRES."""
    model, medium, mu = system.model, system.model.medium, system.model.settings.mu
    comm, porous = model.mesh.comm, medium.porous[model.pressure_cells]
    compliance = np.where(porous, medium.permeability[model.pressure_cells] / medium.length**2, 0.5) / mu

    def inverse(name: str) -> PETSc.PC:
        if name == "multiplier":
            return interface_inverse(model, stiffness=2.0)
        if name.endswith("pressure"):
            weights = (compliance * model.pressure_mass)[porous == name.startswith("porous")]
            return create_pc(diagonal_matrix(comm, weights), f"{name}_", {"pc_type": "jacobi"})
        block = system.blocks[name, name]
        if name == "porous_velocity":
            block = assemble([*model.drag_forms, model.expansion_form()], system.numberings[name])[0].as_aij()
        ordering = best_ordering(medium.domain.dim)
        return factorise(block, symmetry="definite", ordering=ordering, prefix=f"{name}_")

    pc = block_diagonal(system.matrix, {field.name: inverse(field.name) for field in system.fields})
    ksp = create_ksp(system.matrix, "minres", pc)
    stages = count()

    def stage(r: PETSc.Vec, correction: PETSc.Vec, weights: PETSc.Vec, control: Control) -> SolverReport:
        """MINRES cannot weigh the rows. A region that it keeps neglecting needs a large reduction in all."""
        if next(stages) > 1:
            control = replace(control, rtol=min(control.rtol, 1e-8))
        return solve_linear(ksp, r, correction, name="block_diagonal", control=control)

    return stage


_RECIPES: dict[str, Callable[..., Stage]] = {
    "multilevel": _multilevel,
    "direct": _direct,
    "block_diagonal": _block_diagonal,
}

"""The two solvers."""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from problems.spline_stokes.modal import ModalStokes
from problems.spline_stokes.neumann import ThinBox, remove_divergence
from problems.spline_stokes.preconditioner import HyperPowerBlocks
from problems.spline_stokes.settings import CaseSettings
from problems.spline_stokes.system import System
from problems.toolkit.case.context import Context
from solvers.core.errors import ConvergenceError
from solvers.core.options import create_pc
from solvers.core.report import SolverReport
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.papers.hyper_power.matrix_free import SymmetricOperator
from solvers.papers.hyper_power.threads import Array

# Removing the divergence multiplies the residual, which a looser solve has no room for.
_PROJECTED = 1e-6


def hyper_power(
    system: System, modal: ModalStokes, updates: int, settings: CaseSettings, context: Context
) -> tuple[Array, SolverReport]:
    """MINRES on the whole system."""
    with context.stage("setup"):
        blocks = HyperPowerBlocks(modal, updates, settings.schur_approximation)
        ksp = create_ksp(system.operator.as_mat(), "minres", blocks)
        if settings.rtol <= _PROJECTED:
            ksp.setPostSolve(lambda _, b, x: remove_divergence(modal, x.array))
    with context.stage("solve"):
        solution = np.zeros(system.load.size)
        report = solve_linear(
            ksp,
            _view(system.load),
            _view(solution),
            name="hyper_power",
            control=context.control(settings),
            norm=lambda residual: modal.residual_norm(residual.array_r),
        )
    ksp.destroy()
    return solution, report


def schur_cg(
    system: System, modal: ModalStokes, settings: CaseSettings, context: Context
) -> tuple[Array, SolverReport]:
    """CG on B^T L^-1 B q = B^T L^-1 f, then u = L^-1 (f - B q).

    On velocities without divergence, A equals the vector Laplacian L if the viscosity is constant. The
    residual of CG is the divergence of u.
    """
    spaces = system.spaces
    with context.stage("setup"):
        S = SymmetricOperator(spaces.pressure_size, modal.schur).as_mat()
        pc = ThinBox(modal) if ThinBox.pays(modal) else create_pc(S, "pressure_", {"pc_type": "none"})
        ksp = create_ksp(S, "cg", pc, options={"ksp_norm_type": "natural"})
    with context.stage("solve"):
        modes = modal.to_modes(system.load, np.empty(spaces.size))
        u, q = np.split(modes, [spaces.velocity_size])
        u /= modal.laplacian
        b, constant = _view(modal.divergence(u, np.empty(q.size))), _view(modal.constant_pressure())
        b.axpy(-b.dot(constant), constant)  # rounding, which matters if u is already the solution
        report = solve_linear(ksp, b, _view(q), name="schur_cg", control=context.control(settings))
        solution = np.empty(spaces.size)
        u -= modal.gradient(q, solution[: u.size]) / modal.laplacian
        modal.from_modes(modes, solution)
        if settings.rtol <= _PROJECTED:
            remove_divergence(modal, solution)
        residual = system.operator.act(solution, modes)
        residual -= system.load
        relative = modal.residual_norm(residual) / (modal.residual_norm(system.load) or 1.0)
    ksp.destroy()
    report = replace(report, residual=relative, converged=relative <= math.sqrt(settings.rtol))
    if not report.converged:
        raise ConvergenceError(
            f"The solver 'schur_cg' left a relative residual of {relative:.1e} in the whole system. "
            "Loosen --rtol, or use --solver hyper_power.",
            report,
        )
    return solution, report


def _view(array: Array) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)

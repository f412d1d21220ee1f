"""The solvers by name, and when their preconditioners are built anew."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from problems.darcy_stokes.solving.block_diagonal import FiveFields
from problems.darcy_stokes.solving.multilevel import Multilevel
from problems.darcy_stokes.system import System
from problems.toolkit.case.context import Context
from solvers.core.errors import ConvergenceError
from solvers.core.report import Control, SolverReport
from solvers.drivers.direct import best_ordering, factorise_saddle_point
from solvers.drivers.weighted_gmres import WeightedGMRES

_LOG = logging.getLogger(__name__)

_SET_UP = {"direct": 30, "multilevel": 30}  # its cost, in iterations
_OUTDATED = {"direct": 30, "multilevel": 150}  # the iterations after which an old preconditioner is given up
_STALLED = 300  # the same for multilevel itself: twice what the hardest tested case needs


class Solver:
    """Solves with the system's present matrix. Collective, as are the methods.

    A preconditioner serves until ``renew`` is called, or until the iterations that it has lost since it was
    new would have paid for another. With ``may_factorise``, ``direct`` takes over if ``multilevel`` stalls.
    """

    def __init__(
        self, name: str, system: System, context: Context, *, rational_tol: float, may_factorise: bool
    ) -> None:
        self.name, self._system, self._context = name, system, context
        self._rational_tol, self._may_factorise = rational_tol, may_factorise
        self._solve: Callable[[PETSc.Vec, PETSc.Vec, PETSc.Vec, Control], SolverReport] | None = None
        self._multilevel: Multilevel | None = None
        self._outdated, self._pace, self._lost = False, 0.0, 0.0
        self.set_ups = 0

    def renew(self) -> None:
        self._solve = None

    def outdate(self) -> None:
        """Note that the matrix has changed."""
        self._outdated = True

    def __call__(
        self, r: PETSc.Vec, correction: PETSc.Vec, weights: PETSc.Vec, control: Control
    ) -> SolverReport:
        if self._solve is None or self._lost > _SET_UP.get(self.name, math.inf):
            self._set_up()
        assert self._solve
        stalls = self._may_factorise and self.name == "multilevel"
        limit = _OUTDATED[self.name] if self._outdated else _STALLED if stalls else control.max_iterations
        try:
            report = self._solve(
                r, correction, weights, replace(control, max_iterations=min(limit, control.max_iterations))
            )
        except ConvergenceError as error:
            if error.report is None or error.report.iterations < limit or limit >= control.max_iterations:
                raise
            wasted = error.report.history
        else:
            decades = max(-math.log10(control.rtol), 1.0)
            if self._outdated:
                self._lost += max(report.iterations - self._pace * decades, 0.0)
            else:
                self._pace = report.iterations / decades
            return report
        if not self._outdated:
            _LOG.warning("The solver 'multilevel' stalled; solving with 'direct' instead.")
            self.name, self._multilevel = "direct", None
        self.renew()
        report = self(r, correction, weights, replace(control, max_iterations=control.max_iterations - limit))
        return replace(report, iterations=limit + report.iterations, history=wasted + report.history[1:])

    def _set_up(self) -> None:
        system, self._solve = self._system, None
        self._outdated, self._lost, self.set_ups = False, 0.0, self.set_ups + 1
        with self._context.stage("setup"):
            if system.refresh():
                self._multilevel = None
            PETSc.garbage_cleanup(
                self._context.comm
            )  # on several ranks, PETSc frees nothing until it is told to
            if self.name == "block_diagonal":
                self._solve = FiveFields(system, self._rational_tol).solve
            elif self.name == "direct":
                self._solve = WeightedGMRES(system.matrix, _factors(system)).solve
            else:
                self._multilevel = self._multilevel or Multilevel(system, self._rational_tol)
                self._solve = WeightedGMRES(system.matrix, self._multilevel.pc()).solve
            PETSc.garbage_cleanup(self._context.comm)


def _factors(system: System) -> PETSc.PC:
    A, B, size = system.stiffness.as_aij(), system.constraint, system.numbering.size
    if system.convection:
        A.axpy(1.0, system.convection.as_aij(system.numbering), PETSc.Mat.Structure.DIFFERENT)
    matrix = PETSc.Mat().createNest([[A, B.transpose(PETSc.Mat())], [B, None]], comm=B.comm)
    schur, ordering = (
        system.diagonal * (np.arange(system.diagonal.size) >= size),
        best_ordering(system.model.spaces.dim),
    )
    return factorise_saddle_point(
        matrix, schur, ordering=ordering, symmetry="general" if system.convection else "symmetric"
    )

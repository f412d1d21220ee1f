"""The linear solvers of the transport problem, by name."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from problems.toolkit.case.fallback import with_fallback
from problems.toolkit.case.memory import available_bytes, warn_if_too_large
from problems.toolkit.fem.compilation import compile_form
from problems.transport.model import Model
from problems.transport.settings import SCHWARZ_KEYS, CaseSettings
from problems.transport.system import Array, System
from solvers.core.errors import ConvergenceError
from solvers.core.preconditioner import Preconditioner
from solvers.core.report import Control, SolverReport
from solvers.drivers.direct import best_ordering, factorise, factorise_for_reuse
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.multilevel.auxiliary_space import prolongation
from solvers.multilevel.pairwise_multigrid import PairwiseMultigrid
from solvers.papers.soras.partition import graph_partition, strip_partition
from solvers.papers.soras.schwarz import OptimisedSchwarz

_LOG = logging.getLogger(__name__)

_Reason = PETSc.KSP.ConvergedReason

# By dimension, the most unknowns for which factors beat multigrid: for one solve, and for many.
_FACTORISED_UP_TO = {2: (100_000, 1_000_000), 3: (8_000, 50_000)}
_MULTIGRID_PATIENCE = 100
_REFINEMENTS = 5  # more steps with factors gain nothing


def choose_solver(settings: CaseSettings, unknowns: int, dim: int) -> str:
    """The case's solver, with ``auto`` resolved."""
    asked = [
        key
        for key in SCHWARZ_KEYS
        if key in settings.model_fields_set and getattr(settings, key) is not False
    ]
    if settings.solver == "auto":
        many_solves = settings.time is not None or settings.scheme == "limiter"
        return (
            "soras" if asked else "direct" if unknowns <= _FACTORISED_UP_TO[dim][many_solves] else "multigrid"
        )
    if asked and settings.solver not in ("soras", "oras"):
        _LOG.warning("The solver '%s' ignores '%s', which is for soras and oras.", settings.solver, asked[0])
    return settings.solver


def factor_bytes(unknowns: int, dim: int) -> float:
    """An estimate of the memory for the factors."""
    return 60 * unknowns * np.log2(unknowns) if dim == 2 else 150 * unknowns ** (4 / 3)


def multigrid_for(model: Model, matrix: PETSc.Mat) -> PairwiseMultigrid:
    """A cycle for a matrix on the model's space. Collective."""
    if model.settings.degree == 1:
        return PairwiseMultigrid(matrix)
    transfer = prolongation(model.lagrange(1), model.space, bcs=[model.boundaries.homogeneous])
    return PairwiseMultigrid(matrix, transfer=transfer)


class LinearSolver:
    """Solves with ``matrix`` at the free dofs, for corrections that vanish at the fixed ones. Collective.

    The Schwarz methods take their local problems from ``form()``. ``step`` is the implicit time step that
    the matrix holds. ``report`` is that of the solve that took the most iterations, and ``last`` that
    of the latest. ``fixed`` takes the place of the system's, for a matrix on more than its space.
    """

    def __init__(
        self,
        system: System,
        name: str,
        matrix: PETSc.Mat,
        form: Callable[[], ufl.Form | fem.Form],
        *,
        step: float | None = None,
        fixed: NDArray[np.int32] | None = None,
    ) -> None:
        self._system, self._form, self._step = system, form, step
        self._settings, self._dim = system.model.settings, system.model.domain.dim
        self._fixed = system.fixed if fixed is None else fixed
        self._reused = step is not None or self._settings.scheme == "limiter" or fixed is not None
        self.report = self.last = SolverReport(name=name, converged=True, iterations=0, residual=0.0)
        with system.context.stage("setup"):
            self.matrix = matrix.copy()
            scale = abs(matrix.getDiagonal()).sum() / matrix.getSize()[0]
            self.matrix.zeroRowsColumns(self._fixed + matrix.getOwnershipRange()[0], scale)
            self._x, self._b = self.matrix.createVecs()
            self._use(name)

    def __call__(
        self, residual: Array, guess: Array | None = None, *, rtol: float | None = None, rough: bool = False
    ) -> Array:
        """The correction for this residual. If ``rough``, rounding may keep it from the tolerance."""
        system = self._system
        self._b.array_w[:] = residual
        self._b.array_w[self._fixed] = 0.0
        control = replace(system.context.control(self._settings), rtol=rtol or self._settings.rtol)
        if self._reused:
            control = replace(control, monitor=None)
        solve = partial(self._solve, control, guess, rough)
        self.last = with_fallback(solve, self._name) if self._may_fall_back else solve(self._name)
        self.report = max(self.last, self.report, key=lambda r: (r.name == self._name, r.iterations))
        correction = self._x.array_r.copy()
        correction[self._fixed] = 0.0
        return correction

    def _solve(self, control: Control, guess: Array | None, rough: bool, name: str) -> SolverReport:
        if name != self._name:
            with self._system.context.stage("setup"):
                self._use(name)
        if self._may_fall_back:
            control = replace(control, max_iterations=_MULTIGRID_PATIENCE)
        self._x.array_w[:] = 0.0 if guess is None else guess
        self.ksp.setInitialGuessNonzero(guess is not None)
        refining = rough and name == "direct" and control.max_iterations > _REFINEMENTS
        if refining:
            control = replace(control, max_iterations=_REFINEMENTS)
        try:
            return solve_linear(self.ksp, self._b, self._x, name=name, control=control)
        except ConvergenceError as error:
            code = self.ksp.getConvergedReason()  # GMRES breaks down where rounding has misled it
            ended = code > 0 or code == _Reason.DIVERGED_BREAKDOWN or (refining and not error.reason)
            if not (rough and ended and error.report):
                raise
            return error.report

    def _use(self, name: str) -> None:
        self._name, self._may_fall_back = name, False
        if name == "direct":
            warn_if_too_large(self._factor_bytes(), self._system.comm, remedy="Use --solver multigrid.")
            # The Krylov method refines the solution if the factors are inexact.
            self.ksp = create_ksp(self.matrix, "fgmres", self._factors(), options={"ksp_gmres_restart": 5})
        elif name == "multigrid":
            self.ksp = create_ksp(self.matrix, "fgmres", self._multigrid(), options={"ksp_gmres_restart": 20})
            unlimited = (
                self._settings.solver == "auto" and "max_iterations" not in self._settings.model_fields_set
            )
            self._may_fall_back = unlimited and self._factor_bytes() < available_bytes(self._system.comm)
        else:
            self.ksp = create_ksp(self.matrix, "gmres", self._schwarz(name))

    def _factors(self) -> PETSc.PC:
        if self._reused:
            return factorise_for_reuse(self.matrix, self._dim, prefix="direct_")
        return factorise(self.matrix, ordering=best_ordering(self._dim))

    def _factor_bytes(self) -> float:
        return factor_bytes(self.matrix.getSize()[0], self._dim)

    def _multigrid(self) -> Preconditioner:
        return multigrid_for(self._system.model, self.matrix)

    def _schwarz(self, name: str) -> OptimisedSchwarz:
        model, settings = self._system.model, self._settings
        count = settings.subdomains
        strips = settings.decomposition == "strips" or (
            not settings.decomposition and settings.geometry == "strip"
        )
        labels = (strip_partition if strips else graph_partition)(model.mesh, count)
        if count < model.mesh.comm.size:
            _LOG.warning("With %d subdomains, some ranks have none to solve. Raise --subdomains.", count)
        anchored = strips and settings.boundary_value is not None and not settings.boundaries
        width = float(np.ptp(model.domain.bounds, axis=0).prod() / count) ** (1 / self._dim)
        return OptimisedSchwarz(
            self.matrix,
            model.space,
            self._form(),
            model.robin(step=self._step, width=None if anchored else width),
            subdomains=labels,
            bcs=[model.boundaries.homogeneous],
            overlap=settings.overlap,
            unity=settings.partition,
            symmetrised=name == "soras",
            coarse_modes=settings.coarse_modes if settings.coarse else 0,
            compiler=partial(compile_form, context=self._system.context),
        )

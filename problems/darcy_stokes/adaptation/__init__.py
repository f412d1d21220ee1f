"""Refining the mesh and raising the degree until the fluxes and mean pressures have the wanted accuracy."""

import logging

import numpy as np

from problems.darcy_stokes.adaptation.levels import Levels
from problems.darcy_stokes.adaptation.limits import (
    HIGHEST_DEGREE,
    TOO_MANY,
    OutOfReachError,
    refine_within_limits,
)
from problems.darcy_stokes.adaptation.marking import Marks
from problems.darcy_stokes.adaptation.transfer import transfer
from problems.darcy_stokes.estimates import JAGGED, Estimate
from problems.darcy_stokes.flow import Flow
from problems.darcy_stokes.settings import CaseSettings
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.adaptive import AdaptiveMesh
from ranks.slices import anywhere
from solvers.core.errors import ConvergenceError
from solvers.core.garbage import collect_garbage

_LOG = logging.getLogger(__name__)

# The solver's tolerance over the mesh's error, by whether the flow is nonlinear: inertia amplifies residuals.
_SOLVED = {False: 0.02, True: 2e-4}
_LOOSEST = 0.01  # no error counts as larger for that
_TIGHTEST = 1e-11
_MOST_LEVELS = 30


def adapted_flow(settings: CaseSettings, context: Context) -> Flow:
    """The solved flow on the first mesh that meets ``accuracy``, or on the best that fits. Collective."""
    return _Adaptation(settings, context).run()


def coarse_start(settings: CaseSettings) -> CaseSettings:
    """What a case leaves open, chosen so that the first level costs little.

    A built-in geometry gets a sixteenth of its cells, unless Newton's method needs them. In 3D it gets
    its grid, if it has one: so few cells from gmsh are of poor shape, and their children inherit that.
    """
    keys, geometry = {}, settings.built_in_geometry()
    if geometry and not (settings.n or settings.inertial):
        keys["n"] = max(round(geometry.n / 16 ** (1 / geometry.dim)), min(geometry.n, 3))
        if geometry.dim == 3 and geometry.has_grid and "structured" not in settings.model_fields_set:
            keys |= {"structured": True, "n": max(keys["n"], min(geometry.n, 4))}
    return settings.model_copy(update=keys)


class _Adaptation:
    def __init__(self, settings: CaseSettings, context: Context) -> None:
        assert settings.accuracy
        self._settings, self._context, self._accuracy = settings, context, settings.accuracy
        self._mesh, self._levels = AdaptiveMesh(settings, context, settings.solids), Levels()
        self._narrowing = 1.0
        given = "degree" in settings.model_fields_set or self._mesh.domain.dim == 3
        self._flow = self._new_flow(settings.degree if given else HIGHEST_DEGREE)

    def run(self) -> Flow:
        settings, levels, accuracy = self._settings, self._levels, self._accuracy
        estimate, reason = self._solve(self._flow, _LOOSEST), None
        if not estimate.goals.names:
            raise CaseError(
                "'accuracy' holds fluxes and mean pressures, and this case reports none that it does not "
                "prescribe. Name a boundary, in the mesh or with 'where'."
            )
        self._warn_of_facets(estimate)
        # One level alone does not show how good its estimate is.
        while levels.last.error > (accuracy if len(levels) > 1 else accuracy / 10):
            try:
                estimate = self._advance(estimate)
            except OutOfReachError as error:
                reason = str(error)
                break
        flow, level = self._flow, levels.last
        own = "rtol" in settings.model_fields_set
        flow.solve(settings.rtol if own else self._tolerance(flow, accuracy))
        if reason:
            _LOG.warning(
                "The accuracy %.1e was not %s: %s has an error of about %.1e, with %s unknowns. %s",
                accuracy, "reached" if level.error > accuracy else "confirmed on a second mesh",
                estimate.goals.describe(int(level.errors.argmax())), level.error, f"{level.unknowns:,}",
                reason,
            )  # fmt: skip
        flow.accuracy = {
            "error_estimate": estimate.goals.table(level.errors, flow.iteration.residual),
            "adaptation": {"met": not reason, "degree": level.degree, "levels": levels.table()},
        }
        return flow

    def _advance(self, estimate: Estimate) -> Estimate:
        """Solve the next level. The last one is kept until that has succeeded."""
        levels, old, comm = self._levels, self._flow.iteration, self._context.comm
        with self._context.stage("estimate"):
            weights = np.where(estimate.errors < 0, -1, 1) * levels.last.errors / levels.last.error
            marks = Marks(self._flow.model.spaces, estimate.sources(weights), levels.order)
        if levels.stalled or len(levels) >= _MOST_LEVELS or marks.exhausted:
            raise OutOfReachError(
                f"Refining no longer lowers it. Most of it arises at {marks.worst_place()}. If a given "
                "velocity jumps there, the pressure has no bound: give a 'flow_rate', or a profile "
                "without the jump. If a given pressure does, the flux has none: put a wall between the two."
            )
        with self._context.stage("refine"):
            collect_garbage(comm)
            plan, lineage = refine_within_limits(self._mesh, marks, levels.last, self._settings)
        levels.expect(plan.left, marks.singular_share)
        # A rank that runs out of memory alone cannot take the others with it.
        failures = (ConvergenceError, MemoryError) if comm.size == 1 else (ConvergenceError,)
        try:
            flow = self._new_flow(plan.degree)
            if flow.unknowns > self._settings.max_unknowns:
                raise OutOfReachError(TOO_MANY)
            with self._context.stage("refine"):
                flow.guess(transfer(old.system, old.x, flow.iteration.system, lineage))
            estimate = self._solve(flow, plan.left * levels.last.error)
        except failures as error:
            raise OutOfReachError(
                f"The next mesh could not be solved: {str(error) or 'out of memory.'}"
            ) from None
        self._flow = flow
        return estimate

    def _new_flow(self, degree: int) -> Flow:
        return Flow(
            self._settings.model_copy(update={"degree": degree}), self._context, steady_on=self._mesh.domain
        )

    def _tolerance(self, flow: Flow, expected: float) -> float:
        """The solver's, on a mesh that should have this error."""
        error = min(max(self._accuracy, expected), _LOOSEST) / self._narrowing
        return max(_SOLVED[bool(flow.model.state)] * error / flow.iteration.slack, _TIGHTEST)

    def _solve(self, flow: Flow, expected: float) -> Estimate:
        flow.solve(self._tolerance(flow, expected))
        estimate = flow.estimate(self._mesh.misfit(JAGGED), self._accuracy / 10)
        self._narrowing = estimate.goals.narrowing
        level = self._levels.add(estimate, flow.unknowns, flow.model.spaces.degree, flow.iteration.iterations)
        _LOG.info(
            "Level %d: %s unknowns of degree %d, estimated error %.1e",
            len(self._levels), f"{level.unknowns:,}", level.degree, level.error,
        )  # fmt: skip
        return estimate

    def _warn_of_facets(self, first: Estimate) -> None:
        """No refinement rounds a wall of which the mesh file has only flat facets."""
        if self._settings.mesh is None or not anywhere(self._context.comm, misfit := self._flow.faceting()):
            return
        error = np.abs(self._flow.estimate(misfit, self._accuracy / 10).errors).max(initial=0.0)
        if (error := error - np.abs(first.errors).max(initial=0.0)) > self._accuracy:
            _LOG.warning(
                "The mesh's flat facets count as the true surfaces. If those are meant to be curved, the "
                "results are off by about %.1e more than estimated: give the .geo or STEP file, or cells "
                "of order 2.", error,
            )  # fmt: skip

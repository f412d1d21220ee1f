"""A Darcy-Stokes flow that can be solved again, or stepped in time, as a coupled problem needs."""

import logging
from typing import Any

import numpy as np
from dolfinx import fem

from meshes.domain import Domain
from meshes.faceting import faceting
from meshes.interface import neighbours
from meshes.solids import without_regions
from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.estimates import JAGGED, Estimate
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.results import DarcyStokesResult, collect, count_unknowns
from problems.darcy_stokes.results.fields import Fields
from problems.darcy_stokes.results.readings import Readings
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.solving.choice import choose, needed_bytes
from problems.darcy_stokes.solving.newton import Newton
from problems.darcy_stokes.solving.recipes import Solver
from problems.darcy_stokes.solving.reynolds import Reynolds
from problems.darcy_stokes.solving.stages import Iteration
from problems.darcy_stokes.solving.timeline import Timeline, rate_of
from problems.darcy_stokes.system import System
from problems.toolkit.case.context import Context
from problems.toolkit.case.memory import warn_if_too_large
from problems.toolkit.fem.domain import load_domain
from problems.toolkit.fem.outlines import staircase
from problems.toolkit.fem.probes import Probes

_LOG = logging.getLogger(__name__)

_STEP_RTOL = 1e-6  # unless the case has its own: far below the error of a time step
_NEGLIGIBLE, _UNTRUSTED = 1e-5, 0.1  # relative errors
_CREEPING = 5.0  # the Reynolds number from which inertia changes a flow around bends by a per cent or so


def flow_domain(settings: CaseSettings, context: Context) -> Domain:
    """The case's domain without its solid regions. Collective."""
    domain = load_domain(settings, context)
    with context.stage("mesh"):
        return without_regions(domain, settings.solids) if settings.solids else domain


class Flow:
    """``velocity`` is updated in place. Collective, as are the methods.

    A steady flow takes ``solve``. One in time takes ``start``, and then ``advance`` for each step.
    """

    def __init__(self, settings: CaseSettings, context: Context, *, steady_on: Domain | None = None) -> None:
        """With ``steady_on``, it is the steady flow of t = 0 on that domain."""
        self._settings, self._context = settings, context
        self.domain = domain = steady_on or flow_domain(settings, context)
        remedy = "Use a coarser mesh or a lower degree" + (
            ", or --solver auto." if settings.solver != "auto" else "."
        )
        warn_if_too_large(needed_bytes(settings, domain), domain.comm, remedy=remedy)
        with context.stage("mesh"):
            self.probes = Probes(domain.mesh, settings.probes)
        span = None if steady_on else settings.time
        with context.stage("assemble"):
            self.model = model = Model(domain, settings, context, rate_of(span) if span else 0.0)
            self._system = system = System(model)
        name, may_factorise = choose(settings, domain, model)
        solver = Solver(
            name, system, context, rational_tol=settings.rational_tol, may_factorise=may_factorise
        )
        self.iteration, self._reynolds = Iteration(system, solver, context.control(settings)), Reynolds(model)
        self._newton = Newton(self.iteration, self._reynolds, settings.max_newton_steps)
        self.timeline = span and Timeline(self.iteration, self._newton, span, vary=settings.data_in_time)
        self.fields, self.membranes = Fields(system), model.membranes
        self.velocity, self.fastest = self.fields.velocity, 0.0
        with context.stage("results"):
            self.readings = Readings(domain, system)
        weighs = any(part.weight.any() for part in model.medium.parts)
        moves = domain.comm.allreduce(bool(model.known.any()))
        self.accuracy: dict[str, Any] = {}
        """The summary's keys on the errors, if adaptation has found them."""
        self._undriven = not (settings.time or weighs or moves or system.rhs.norm())

    @property
    def time(self) -> float:
        return self.timeline.time if self.timeline else 0.0

    @property
    def unknowns(self) -> int:
        return count_unknowns(self.model)

    def set_osmotic_pressure(self, pressure: fem.Function, *, behind: fem.Function | None = None) -> None:
        """Scalar Lagrange functions. The trace of ``behind`` stands for the far side of an outer membrane."""
        self.model.osmosis.pressure, self.model.osmosis.behind, self._undriven = pressure, behind, False

    def guess(self, rows: Array) -> None:
        """Let ``solve`` start from these rows of a solution."""
        self.iteration.x.array[:], self._system.nonlinear = rows, bool(self.model.state)

    def solve(self, rtol: float | None = None) -> None:
        """The steady flow. A later call starts from the last one's, and keeps its preconditioner."""
        with self._context.stage("solve"):
            if self.model.osmosis.pressure:
                self._system.reload()
            self.iteration.allow_more()
            (self._newton.solve if self.model.state else self.iteration.converge)(rtol or self._settings.rtol)
        self._show(self._system.velocity(self.iteration.x))

    def start(self) -> None:
        """Take the state of t = 0."""
        settings, spaces, x = self._settings, self.model.spaces, self.iteration.x
        assert settings.time and self.timeline
        if not settings.inertial:
            self.solve()
        elif settings.time.initial == "steady":
            steady = Flow(settings, self._context, steady_on=self.domain)
            steady.model.osmosis.pressure, steady.model.osmosis.behind = (
                self.model.osmosis.pressure,
                self.model.osmosis.behind,
            )
            steady.solve()
            x.array[:] = steady.iteration.x.array
            self._show(self._system.velocity(x))
        else:
            self._show(spaces.from_twin(self._initial(), self.model.medium.tightness))
        self.timeline.start(0, [self.velocity.x.array.copy()])

    def advance(self, *, again: bool = False, rtol: float | None = None) -> None:
        """Take the next time step, or the last one ``again`` with another osmotic pressure."""
        assert self.timeline
        own = self._settings.rtol if "rtol" in self._settings.model_fields_set else _STEP_RTOL
        with self._context.stage("solve"):
            self.timeline.advance(rtol or own, again=again)
        self._show(self.timeline.velocities[-1])

    def estimate(self, misfit: Array, negligible: float) -> Estimate:
        """The errors of the steady flow. The arguments are those of ``Estimate``."""
        with self._context.stage("estimate"):
            return Estimate(
                self.iteration, self.readings, self._settings.regions,
                level=self.fields.mean_level(self.iteration.x), misfit=misfit, negligible=negligible,
            )  # fmt: skip

    def faceting(self) -> Array:
        """The misfit that the facets of the walls, the membranes and the borders of materials suggest."""
        mesh, faces = self.domain.mesh, self.model.network.compartments.faces
        with self._context.stage("estimate"):
            return faceting(mesh, faces, np.where(neighbours(mesh)[1][*faces.T] >= 0, 0.5, 1.0))

    def result(self) -> DarcyStokesResult:
        """Of the present state."""
        settings, more = self._settings, dict[str, Any]()
        if self._undriven:
            _LOG.warning("Nothing drives this flow. Give a boundary a pressure, a velocity or a flow rate.")
        if settings.rho:
            more["reynolds_number"] = self._reynolds(self.velocity.x.array)
            if not settings.inertial and self.fastest > _CREEPING:
                _LOG.warning(
                    "The Reynolds number is %.3g, so inertia matters wherever the flow turns or spreads. "
                    "Remove 'inertia = false'.", self.fastest,
                )  # fmt: skip
        if self._newton.path:
            steps = self._newton.steps
            more["newton"] = {
                "steps": len(steps),
                "linear_iterations": steps,
                "continuation": self._newton.path,
            }
        if not (settings.time or self.model.osmosis.pressure):
            more |= self.accuracy or self._rough_accuracy()
        with self._context.stage("results"):
            self.fields.update(self.iteration.x)
            return collect(
                self.domain,
                self.fields,
                self.readings,
                self.probes,
                self.iteration,
                settings.exact,
                more,
                self._context,
            )

    def _rough_accuracy(self) -> dict[str, Any]:
        with self._context.stage("estimate"):
            misfit = self.faceting() + JAGGED * staircase(self.domain, self._settings, self._settings.solids)
        estimate = self.estimate(misfit, _NEGLIGIBLE)
        errors = np.abs(estimate.errors)
        if errors.max(initial=0.0) > _UNTRUSTED:
            _LOG.warning(
                "The mesh is too coarse to trust: %s may be off by %.0f%%. Give --accuracy, such as 0.01, or "
                "raise the degree or refine the mesh.",
                estimate.goals.describe(int(errors.argmax())), 100 * errors.max(),
            )  # fmt: skip
        return {"error_estimate": estimate.goals.table(errors, self.iteration.residual)}

    def _show(self, velocity: Array) -> None:
        self.velocity.x.array[:] = velocity
        if self._settings.rho and not self._settings.inertial:
            self.fastest = max(self.fastest * bool(self.timeline), self._reynolds(velocity))

    def _initial(self) -> fem.Function:
        settings, model, field = self._settings, self.model, fem.Function(self.model.spaces.basis.twin)
        assert settings.time
        for kind, cells in model.medium.cells_by_type().items():
            value = settings.time.initial
            if value is None and settings.manufactured and settings.exact:
                value = settings.exact.of(kind).velocity
            if value is not None:
                model.scope(value, "time.initial", shape=(self.domain.dim,), cells=cells)
                field.interpolate(
                    lambda x, value=value: model.scope.evaluate(value, x[: self.domain.dim]), cells
                )
        return field

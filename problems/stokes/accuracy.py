"""Correcting a solution until its weakest stream is accurate.

One residual norm would accept noise in a side outlet, or behind a throat. A residual acts as fluid that
appears from nowhere, and all of it may take the weakest stream. So their sum is held against that stream.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import compute_midpoints
from petsc4py import PETSc

from problems.stokes.model import TaylorHood
from problems.stokes.normals import Array
from problems.toolkit.fem.quadrature import FacetRule, map_points
from solvers.core.errors import ConvergenceError
from solvers.core.report import SolverReport
from solvers.drivers.krylov import solve_linear

_SLACK = 1e3  # the residuals' sum may be so many times rtol of the weakest stream
_NEGLIGIBLE = 1e-18  # of the strongest stream
_SLOW, _SHARE = 5, 0.02  # fluid counts that is so many decades below the fastest, and fills such a share
_ROUNDING = 16 * float(np.finfo(float).eps)
_DEEPEST = 1e-6  # the most that one correction is asked to reduce the residual
_CORRECTIONS, _PATIENCE = 24, 4


def solve_accurately(
    model: TaylorHood, x: PETSc.Vec, solver: Callable[[], PETSc.KSP], report: SolverReport
) -> list[SolverReport]:
    """Correct ``x``, of which ``report`` tells, and make it the model's state. Collective.

    ``solver`` gives that of the equations linearised at ``x``. Returns the reports of the corrections, or
    raises ``ConvergenceError``.
    """
    streams, residual, correction = _Streams(model), x.duplicate(), x.duplicate()
    control = replace(model.context.control(model.settings), monitor=None)
    reports, losses = list[SolverReport](), list[float]()
    model.residual(x, residual)
    if streams.miss(residual, control.rtol) <= 1:
        return reports
    while True:
        ksp = solver()
        model.absorb_pressure(x)
        rounding = streams.rounding(ksp.getOperators()[0])
        model.spill_as(rounding[model.sizes[0] :])
        model.residual(x, residual)
        # Rounding cannot be removed, and would keep the solver from what can.
        residual.array[np.abs(residual.array) <= rounding] = 0.0
        losses.append(residual.norm(PETSc.NormType.N1))
        if (miss := streams.miss(residual, control.rtol)) <= 1:
            return reports
        recent, earlier = losses[-_PATIENCE:], losses[:-_PATIENCE]
        if len(losses) > _CORRECTIONS or (earlier and not min(recent) < 0.5 * earlier[-1]):
            raise streams.failure(report, "its corrections stall")
        model.make_solvable(residual.array[model.sizes[0] :])
        limits = replace(control, rtol=min(max(0.1 / miss, _DEEPEST), 0.01))
        try:
            reports.append(solve_linear(ksp, residual, correction, name=report.name, control=limits))
        except ConvergenceError as error:
            # Rounding may mislead the method, which GMRES calls a breakdown. The next residual will tell.
            code = ksp.getConvergedReason()
            if error.report is None or not (code > 0 or code == PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN):
                why = error.reason or f"a correction takes over {control.max_iterations} iterations"
                raise streams.failure(report, why) from error
            reports.append(error.report)
        x.axpy(-1.0, correction)
        model.set_state(x)


class _Streams:
    """The flows that must be accurate: through each boundary of each piece, and in any body of slow fluid."""

    def __init__(self, model: TaylorHood) -> None:
        self._model, self._comm = model, model.mesh.comm
        mesh, dofmap, dim, pieces = model.mesh, model.V.dofmap, model.domain.dim, model.loads.pieces
        self._patches = [p for p in model.patches if p.value is not None and p.kind != "slip"]
        patch = np.full(len(pieces.faces), -1)
        for index, own in enumerate(self._patches):
            if own.kind != "velocity" or any(own.value):
                patch[np.isin(pieces.facets, own.facets)] = index
        faces, centre = pieces.faces[patch >= 0], FacetRule.of_degree(mesh.basix_cell(), 1)
        self._stream = (patch * pieces.count + pieces.inner)[patch >= 0]
        self._areas = np.linalg.norm(centre.on(mesh, faces)[1][:, 0], axis=1)
        closures = np.array([dofmap.dof_layout.entity_closure_dofs(dim - 1, side) for side in range(dim + 1)])
        self._nodes = dofmap.list[faces[:, :1], closures[faces[:, 1]]]
        jacobians = map_points(mesh, np.arange(pieces.owned), np.full((1, dim), 1 / (dim + 1)))[1]
        self._volumes = np.abs(np.linalg.det(jacobians[:, 0])) / math.factorial(dim)

    def miss(self, residual: PETSc.Vec, rtol: float) -> float:
        """The sum of the residuals over what is allowed, for the model's state."""
        flows = self._flows()
        least = max(flows[np.isfinite(flows)].max(initial=0.0) * _NEGLIGIBLE, flows.min())
        lost = residual.norm(PETSc.NormType.N1) / float(self._model.scale)
        if least == np.inf:  # a force stirs a closed box, whose whole flow the first solve has measured
            return 0.0
        return lost / max(_SLACK * rtol * least, 1e-300) if math.isfinite(lost) else np.inf

    def rounding(self, matrix: PETSc.Mat) -> Array:
        """A bound on the rounding of each residual, once the pressure is in the load."""
        model, dim = self._model, self._model.domain.dim
        speeds = self._speeds()[model.V.dofmap.list[: self._volumes.size]].max(axis=1)
        reynolds = float(model.density) * speeds * self._volumes ** (1 / dim) / float(model.mu)
        velocities = model.background.around(speeds * (1 + reynolds))[0]
        momentum = np.abs(matrix.getNestSubMatrix(0, 0).getDiagonal().array) * velocities
        sides = model.mesh.h(dim, np.arange(speeds.size, dtype=np.int32)) ** (dim - 1)
        continuity = float(model.scale) * model.background.around(speeds * sides)[1]
        return _ROUNDING * np.concatenate([momentum + np.abs(model.background.load), continuity])

    def failure(self, report: SolverReport, why: str) -> ConvergenceError:
        model, weakest = self._model, int(self._flows().argmin())
        if weakest < len(self._patches) * model.loads.pieces.count:
            place = f"through the boundary '{self._patches[weakest // model.loads.pieces.count].name}'"
        else:
            speeds = self._speeds()[model.V.dofmap.list[: self._volumes.size]].max(axis=1)
            cells = np.argsort(speeds)[:1].astype(np.int32)
            slowest = zip(
                speeds[cells], compute_midpoints(model.mesh, model.domain.dim, cells).tolist(), strict=True
            )
            _, point = min(self._comm.allreduce(list(slowest)))
            place = f"around ({', '.join(f'{c:.4g}' for c in point[: model.domain.dim])})"
        remedy = "Solve that part on its own" if report.name == "direct" else "Try --solver direct"
        return ConvergenceError(
            f"The solver '{report.name}' cannot make the weakest flow, {place}, accurate on its own scale: "
            f"{why}. {remedy}, or loosen --rtol.",
            replace(report, converged=False),
        )

    def _speeds(self) -> Array:
        return np.linalg.norm(self._model.u.x.array.reshape(-1, self._model.domain.dim), axis=1)

    def _flows(self) -> Array:
        """By patch and piece, then that of the slow fluid. Infinite where there is no such stream."""
        speeds, size = self._speeds(), len(self._patches) * self._model.loads.pieces.count
        areas, flows = (
            self._comm.allreduce(np.bincount(self._stream, self._areas * density, size).astype(float))
            for density in (1.0, speeds[self._nodes].mean(axis=1))
        )
        return np.append(np.where(areas > 0, flows, np.inf), self._slow_flow(speeds))

    def _slow_flow(self, speeds: Array) -> float:
        on_cells = speeds[self._model.V.dofmap.list[: self._volumes.size]].max(axis=1)
        top = self._comm.allreduce(on_cells.max(initial=0.0), op=MPI.MAX)
        if not 0 < top < np.inf:
            return np.inf
        decades = np.floor(-np.log10(np.maximum(on_cells / top, 1e-30))).astype(int)
        volumes = self._comm.allreduce(np.bincount(decades, self._volumes, 31).astype(float))
        slower = np.cumsum(volumes[::-1])[::-1]
        decade = np.flatnonzero(slower >= _SHARE * slower[0])[-1]
        width = slower[decade] ** (1 - 1 / self._model.domain.dim)
        return top * 0.1**decade * width if decade >= _SLOW else np.inf

"""A run in time: its frames, its row of readings for each step, and its checkpoints."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from dolfinx import fem

from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.flow import Flow
from problems.darcy_stokes.results import DarcyStokesResult
from problems.darcy_stokes.settings import Time
from problems.toolkit.case.checkpoints import Saved
from problems.toolkit.case.context import Context
from problems.toolkit.case.result import Fields, Grid
from solvers.core.report import SolverReport


def follow(flow: Flow, span: Time, context: Context) -> DarcyStokesResult:
    """The last step's result, with all frames, the history, and the hardest step's report. Collective."""
    record, timeline = _Record(flow, span), flow.timeline
    assert timeline
    if saved := context.checkpoints.load():
        record.restore(saved)
    else:
        flow.start()
        record.keep_frame()
    context.on_step(timeline.step, span.steps, timeline.time)
    with context.checkpoints.guard():
        while timeline.step < span.steps:
            flow.advance()
            with context.stage("results"):
                record.add()
            context.on_step(timeline.step, span.steps, timeline.time)
            if context.checkpoints.due() and timeline.step < span.steps:
                context.checkpoints.save(*record.checkpoint())
    result, steps = flow.result(), record.columns["iterations"]
    grids = dict(result.grids) | {"solution": replace(result.grids["solution"], frames=record.solutions)}
    if "walls" in grids:
        grids["walls"] = Grid(mesh=grids["walls"].mesh, frames=record.walls)
    quantities = {**result.quantities, "steps": span.steps, "iterations_per_step": sum(steps) / len(steps)}
    return replace(
        result, solver=record.hardest, quantities=quantities, grids=grids, curves={"history": record.columns}
    )


class _Record:
    def __init__(self, flow: Flow, span: Time) -> None:
        self._flow, self._fields, self._span = flow, flow.fields, span
        self._wanted = set(
            np.linspace(0, span.steps, min(span.frames, span.steps) + 1).round().astype(int).tolist()
        )
        self._frames: dict[int, tuple[Array, Array]] = {}
        self.columns: dict[str, list[float]] = {}
        self.hardest = SolverReport(
            name=flow.iteration.solver.name, converged=True, iterations=-1, residual=0.0
        )

    def add(self) -> None:
        """Note the step just taken."""
        flow, fields, report = self._flow, self._fields, self._flow.iteration.report()
        if flow.probes or self._step in self._wanted:
            fields.update(flow.iteration.x)
        readings = flow.readings(flow.iteration.x, fields.mean_level(flow.iteration.x))
        readings["probes"] = flow.probes({"velocity": fields.velocity, "pressure": fields.pressure})
        for name, value in _flat({"time": flow.time, **readings, "iterations": report.iterations}):
            self.columns.setdefault(name, []).append(value)
        self.hardest = max(self.hardest, report, key=lambda each: each.iterations)
        if self._step in self._wanted:
            self.keep_frame()

    def keep_frame(self) -> None:
        self._fields.update(self._flow.iteration.x)
        self._frames[self._step] = self._fields.velocity.x.array.copy(), self._fields.pressure.x.array.copy()

    def solutions(self) -> Iterator[tuple[float, Fields]]:
        velocity, pressure = (
            fem.Function(f.function_space, name=f.name)
            for f in (self._fields.velocity, self._fields.pressure)
        )
        for step, values in self._frames.items():
            velocity.x.array[:], pressure.x.array[:] = values
            yield self._time(step), {f.name: f for f in (velocity, pressure, self._fields.region)}

    def walls(self) -> Iterator[tuple[float, Fields]]:
        clock = self._flow.model.scope.time
        assert clock is not None
        for step, (velocity, _) in self._frames.items():
            clock.value = self._time(step)  # for walls that move
            yield self._time(step), {"wall_shear": self._flow.readings.walls.field(velocity)}

    def checkpoint(self) -> tuple[dict[str, Any], dict[str, fem.Function], Mapping[str, fem.Function]]:
        assert self._flow.timeline
        notes = {
            "step": self._step,
            "frames": list(self._frames),
            "columns": self.columns,
            "hardest": asdict(self.hardest),
            "fastest": self._flow.fastest,
        }
        states = {f"velocity_{i}": self._twin(u) for i, u in enumerate(self._flow.timeline.velocities)}
        return notes, states, _Frames(self)

    def restore(self, saved: Saved) -> None:
        flow, notes = self._flow, saved.notes
        assert flow.timeline
        twin, pressure = (
            fem.Function(flow.model.spaces.basis.twin),
            fem.Function(self._fields.pressure.function_space),
        )

        def velocity(name: str) -> Array:
            saved.read(name, twin)
            return flow.model.spaces.from_twin(twin, flow.model.medium.tightness)

        for step in notes["frames"]:
            saved.read(f"pressure_at_{step}", pressure)
            self._frames[step] = velocity(f"velocity_at_{step}"), pressure.x.array.copy()
        self.columns, flow.fastest = notes["columns"], notes["fastest"]
        self.hardest = SolverReport(**notes["hardest"] | {"history": tuple(notes["hardest"]["history"])})
        flow.timeline.start(notes["step"], [velocity("velocity_0"), velocity("velocity_1")])

    def names(self) -> list[str]:
        return [f"{field}_at_{step}" for step in self._frames for field in ("velocity", "pressure")]

    def frame(self, name: str) -> fem.Function:
        field, _, step = name.split("_")
        velocity, values = self._frames[int(step)]
        if field == "velocity":
            return self._twin(velocity)
        pressure = fem.Function(self._fields.pressure.function_space)
        pressure.x.array[:] = values
        return pressure

    @property
    def _step(self) -> int:
        assert self._flow.timeline
        return self._flow.timeline.step

    def _time(self, step: int) -> float:
        return self._span.end * step / self._span.steps

    def _twin(self, velocity: Array) -> fem.Function:
        spaces = self._flow.model.spaces
        spaces.to_twin(velocity, twin := fem.Function(spaces.basis.twin))
        return twin


class _Frames(Mapping[str, fem.Function]):
    """The frames as functions, each made only if a checkpoint lacks it."""

    def __init__(self, record: _Record) -> None:
        self._record = record

    def __getitem__(self, name: str) -> fem.Function:
        return self._record.frame(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._record.names())

    def __len__(self) -> int:
        return len(self._record.names())


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for key, value in values.items():
        if isinstance(value, list):
            value = dict(zip("xyz", value, strict=False))
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]

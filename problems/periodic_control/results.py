"""Fields, cost, probes and errors, from the amplitudes of the harmonics."""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from problems.periodic_control.method import Harmonic
from problems.periodic_control.operators import Operators, Real
from problems.periodic_control.settings import CaseSettings
from problems.periodic_control.target import Target
from problems.toolkit.case.context import Context
from problems.toolkit.case.result import Fields, Grid
from problems.toolkit.fem.integrals import error_norm, integrate
from problems.toolkit.fem.probes import Probes

type Output = tuple[dict[str, Any], Grid, dict[str, dict[str, Sequence[float]]]]


class Results:
    """The functions that show a solution. Construction checks the probes and the exact fields."""

    def __init__(
        self, settings: CaseSettings, operators: Operators, target: Target, context: Context
    ) -> None:
        self._settings, self._operators, self._target, self._context = settings, operators, target, context
        self._mesh = operators.space.mesh
        self._probes = Probes(self._mesh, settings.probes)
        self._fields = {
            name: fem.Function(operators.pressure_space if "pressure" in name else target.space, name=name)
            for name in settings.field_names
        }
        self._exact = {
            name: target.scope(value, f"exact.{name}", shape=self._fields[name].ufl_shape)
            for name, value in settings.exact.items()
        }

    def of_amplitude(self, harmonic: Harmonic) -> Output:
        """The quantities, the grid and the curves of a case with ``omega``."""
        settings, fields = self._settings, self._fields
        self._show(harmonic.state.real, harmonic.control.real, "_real")
        self._show(harmonic.state.imag, harmonic.control.imag, "_imag")
        misfit = integrate(self._target.misfit(fields["state_real"], fields["state_imag"]))
        quantities = self._costs(misfit, self._control_square(harmonic))
        quantities["probes"] = {
            probe: {
                name.removesuffix("_real"): [values[name], values[name.replace("_real", "_imag")]]
                for name in settings.field_names[::2]
            }
            for probe, values in self._probes(fields).items()
        }
        if self._exact:
            quantities["errors"] = self._errors()
        targets = {"target_real": settings.target, "target_imag": settings.target_imag}

        def frames() -> Iterator[tuple[None, Fields]]:
            shown = {
                name: self._interpolate(value, name) for name, value in targets.items() if value is not None
            }
            yield None, fields | shown

        return quantities, Grid(mesh=self._mesh, frames=frames), {}

    def of_period(self, harmonics: Sequence[Harmonic], samples: Real) -> Output:
        """The same for a case with ``period``. The cost is summed over the equally spaced ``samples``."""
        settings, fields, period = self._settings, self._fields, self._settings.period
        assert period is not None
        steps = settings.steps or max(24, 4 * round(harmonics[-1].omega / settings.frequency))
        times = np.linspace(0.0, period, steps + 1)

        def visit(times: Real, with_control: bool = True) -> Iterator[float]:
            for time in times.tolist():
                state, control = np.zeros((2, harmonics[0].state.size))
                for harmonic in harmonics:
                    wave = cmath.exp(1j * harmonic.omega * time)
                    state += (wave * harmonic.state).real
                    if with_control:
                        control += (wave * harmonic.control).real
                self._show(state, control)
                self._target.set_time(time)
                yield time

        form = self._target.misfit(fields["state"])
        misfit = np.mean([integrate(form) for _ in visit(samples, with_control=False)])
        control = sum(self._control_square(harmonic) / (2 if harmonic.omega else 1) for harmonic in harmonics)
        quantities = self._costs(period * float(misfit), period * control)
        readings = [self._probes(fields) for _ in visit(times)] if settings.probes else []
        quantities["times"] = times.tolist()
        quantities["probes"] = {
            probe: {name: [reading[probe][name] for reading in readings] for name in fields}
            for probe in settings.probes
        }
        if self._exact:
            errors = [self._errors() for _ in visit(times[:-1])]
            quantities["errors"] = {
                key: math.sqrt(period * np.mean([error[key] ** 2 for error in errors])) for key in errors[0]
            }

        def frames() -> Iterator[tuple[float, Fields]]:
            for time in visit(times):
                yield time, fields | {"target": self._interpolate(settings.target, "target")}

        curves = {"probes": {"t": quantities["times"], **_columns(quantities["probes"])}} if readings else {}
        return quantities, Grid(mesh=self._mesh, frames=frames), curves

    def _show(self, state: Real, control: Real, suffix: str = "") -> None:
        """Put real vectors, laid out as states, into the functions. The pressure gets mean zero."""
        operators = self._operators
        velocities = operators.components * operators.owned
        for name, values in (("state", state), ("control", control)):
            function = self._fields[name + suffix]
            function.x.array[:velocities] = values[:velocities].reshape(operators.components, -1).T.ravel()
            function.x.scatter_forward()
        if operators.D:
            pressure, volumes = state[velocities:], operators.Mp.getRowSum()
            mean = operators.comm.allreduce(volumes.array_r @ pressure) / volumes.sum()
            function = self._fields["pressure" + suffix]
            function.x.array[: pressure.size] = pressure - mean
            function.x.scatter_forward()

    def _control_square(self, harmonic: Harmonic) -> float:
        operators, total = self._operators, 0.0
        u, product = operators.M.createVecs()
        values = harmonic.control[: operators.components * operators.owned].reshape(operators.components, -1)
        for part in (*values.real, *values.imag):
            u.array_w[:] = part
            operators.M.mult(u, product)
            total += u.dot(product)
        return total

    def _costs(self, misfit: float, control_square: float) -> dict[str, Any]:
        tracking, control = misfit / 2, self._settings.nu * control_square / 2
        return {"cost": tracking + control, "tracking_cost": tracking, "control_cost": control}

    def _errors(self) -> dict[str, float]:
        return {
            f"{name}_L2": error_norm(
                self._fields[name], exact, "L2", self._context, remove_mean="pressure" in name
            )
            for name, exact in self._exact.items()
        }

    def _interpolate(self, value: Any, name: str) -> fem.Function:
        function = fem.Function(self._target.space, name=name)
        function.interpolate(lambda x: self._target.scope.evaluate(value, x, name))
        return function


def _columns(probes: Mapping[str, Mapping[str, list[Any]]]) -> dict[str, list[float]]:
    """The probes' time series, with one column for each component."""
    columns = {}
    for probe, fields in probes.items():
        for name, series in fields.items():
            table = np.array(series)
            if table.ndim == 1:
                columns[f"{probe} {name}"] = series
            else:
                columns |= {
                    f"{probe} {name} {axis}": c.tolist() for axis, c in zip("xyz", table.T, strict=False)
                }
    return columns

"""The target: its load vectors, and the distance of a state from it."""

import numpy as np
import ufl
from dolfinx import fem

from problems.periodic_control.operators import Amplitude, Operators, Real
from problems.periodic_control.settings import CaseSettings
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.assembly import vector_of
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.symbolic import Scope

_SAMPLES_AT_ONCE = 16


class Target:
    """The case's target on its mesh. ``space`` holds a whole state but for its pressure."""

    def __init__(self, settings: CaseSettings, operators: Operators, context: Context) -> None:
        mesh = operators.space.mesh
        shape = (operators.dim,) if operators.D else ()
        self.space = (
            fem.functionspace(mesh, ("Lagrange", settings.degree, shape)) if shape else operators.space
        )
        self.scope = Scope(
            mesh, settings.constants, time=0.0 if settings.period else None, data=operators.data
        )
        self._operators, self._context = operators, context
        self._dx = ufl.dx(domain=mesh, degree=2 * settings.degree + 1)
        self._parts = [
            self.scope(value, key, shape=shape)
            for key in ("target", "target_imag")
            if (value := getattr(settings, key)) is not None
        ]
        v = ufl.TestFunction(self.space)
        self._loads = compile_form([ufl.inner(part, v) * self._dx for part in self._parts], context)

    def amplitude(self) -> Amplitude:
        """The load vector of a target that is given as an amplitude."""
        real, *imaginary = map(self._assemble, self._loads)
        load = real.astype(complex)
        load.imag = imaginary[0] if imaginary else 0.0
        return load

    def coefficients(self, omegas: list[float], times: Real) -> list[Amplitude]:
        """The load vectors F of the sum of Re(F exp(i omega t)), from equally spaced times in a period."""
        factors = np.exp(-1j * np.outer(omegas, times)) * np.where(omegas, 2.0, 1.0)[:, None] / times.size
        sums = [
            np.zeros(sum(field.getLocalSize()[0] for field in self._operators.fields), complex)
            for _ in omegas
        ]
        for start in range(0, times.size, _SAMPLES_AT_ONCE):
            batch = slice(start, start + _SAMPLES_AT_ONCE)
            loads = np.array([self._assemble(self._loads[0], time) for time in times[batch]])
            for total, row in zip(sums, factors[:, batch], strict=True):
                total += row.real @ loads + 1j * (row.imag @ loads)
        return sums

    def misfit(self, *state: fem.Function) -> fem.Form:
        """The square of the L2 distance from the state, given whole or as real and imaginary part."""
        parts = [*self._parts, ufl.zero(self.space.value_shape)]
        squares = [ufl.inner(y - part, y - part) for y, part in zip(state, parts, strict=False)]
        return compile_form(sum(squares) * self._dx, self._context)

    def set_time(self, time: float) -> None:
        """Make the forms and the scope's other expressions refer to this time."""
        assert self.scope.time is not None
        self.scope.time.value = time

    def _assemble(self, form: fem.Form, time: float | None = None) -> Real:
        operators = self._operators
        if time is not None:
            self.set_time(time)
        values = vector_of(form).array.reshape(-1, operators.components)[: operators.owned]
        values[operators.boundary] = 0.0
        if operators.comm.allreduce(int(not np.isfinite(values).all())):
            raise CaseError(
                "The target is not finite inside some cells. "
                "Change it, or guard it with max(a, b) or where(condition, a, b)."
            )
        pressures = operators.Mp.getLocalSize()[0] if operators.D else 0
        return np.concatenate([values.T.ravel(), np.zeros(pressures)])

"""Flow in time."""

import math

import numpy as np
import pytest

from tests.problems.darcy_stokes.support import FLUID, brinkman, plug, porous, solve_box
from tests.support import rate

SLIP = {side: {"slip": True} for side in ("top", "bottom")}


def test_second_order_in_time():
    """The elements hold this solution exactly, so that only the steps err."""
    exact = {"fluid": {"velocity": ["(1 + y^2) * cos(2 * t)", "x^2 * exp(t)"], "pressure": "x * sin(t)"}}
    regions = {"foam": brinkman(0.5, porosity=0.8, forchheimer=0.2)}
    errors = [
        solve_box(
            lambda x: 0, regions, {}, n=4, rho=2, mu=0.1, exact=exact, manufactured=True, solver="direct",
            rtol=1e-8, time={"end": 1, "steps": steps},
        ).quantities["errors"]
        for steps in (32, 64)
    ]  # fmt: skip
    for name in errors[0]:
        assert rate([2, 1], [run[name] for run in errors]) > 1.9, name


@pytest.mark.parametrize("solver", ["multilevel", "direct"])
def test_womersleys_flow_between_two_pressures(solver):
    omega, boundaries = 2 * math.pi, {"left": {"pressure": "20 * cos(2 * pi * t)"}, "right": {"pressure": 0}}
    k = np.sqrt(1j * omega / 0.1)
    # The imaginary part of (1 - cosh(k (y - 1/2)) / cosh(k / 2)) 20 / omega.
    c, s = -20 / omega / np.cosh(k / 2), f"{k.real} * (y - 0.5)"
    start = f"{c.imag} * cosh({s}) * cos({s}) + {c.real} * sinh({s}) * sin({s})"
    time = {"end": 0.75, "steps": 60, "frames": 3, "initial": (start, 0)}
    result = solve_box(lambda x: 0, {"water": FLUID}, boundaries, rho=1, mu=0.1, time=time, solver=solver)
    history = result.curves["history"]
    exact = (
        20 / (1j * omega) * (1 - np.tanh(k / 2) * 2 / k) * np.exp(1j * omega * np.array(history["time"]))
    ).real
    assert history["flux.right"] == pytest.approx(exact, abs=5e-3 * np.abs(exact).max())
    assert [time for time, _ in result.grids["solution"].frames()] == pytest.approx([0, 0.25, 0.5, 0.75])
    assert result.quantities["iterations_per_step"] <= 20


def test_a_steady_start_stays_steady():
    boundaries = {"left": {"velocity": ("sin(pi * y)^2", 0)}, "right": {"pressure": 0}}
    keys = {"rho": 30, "solver": "direct"}
    steady = solve_box(lambda x: 0, {"water": FLUID}, boundaries, **keys).quantities
    time = {"end": 0.3, "steps": 3, "initial": "steady"}
    history = solve_box(lambda x: 0, {"water": FLUID}, boundaries, time=time, **keys).curves["history"]
    assert history["mean_pressure.left"] == pytest.approx([steady["mean_pressure"]["left"]] * 3, rel=1e-6)


@pytest.mark.parametrize("keys", [{}, {"rho": 1000}])
def test_a_tight_plug_follows_its_pressure(keys):
    boundaries = {"left": {"pressure": "1e7 * sin(pi * t)"}, "right": {"pressure": 0}} | SLIP
    regions, time = {"water": FLUID, "plug": porous(1e-20)}, {"end": 2, "steps": 8}
    history = solve_box(plug, regions, boundaries, mu=1e-3, time=time, **keys).curves["history"]
    exact = 2e-10 * np.sin(np.pi * np.array(history["time"]))
    assert history["flux.left"] == pytest.approx(-exact, abs=2e-15)


def test_vortices_leave_through_an_outlet():
    """A jet at Re = 3000 draws fluid in through much of the outlet, and the energy stays bounded."""
    jet = {"velocity": ("where(abs(y - 0.375) < 0.125, min(4 * t, 1), 0)", 0)}
    time = {"end": 12, "steps": 100, "frames": 20}
    keys = {"rho": 12000, "time": time, "solver": "direct"}
    result = solve_box(lambda x: 0, {"water": FLUID}, {"left": jet, "right": {"pressure": 0}}, **keys)
    fastest = [
        8 * np.abs(fields["velocity"].x.array).max() for _, fields in result.grids["solution"].frames()
    ]
    assert max(fastest) < 3

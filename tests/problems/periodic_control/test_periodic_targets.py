"""Targets that depend on time."""

import itertools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

from tests.support import on_ranks, quantities, solve_case

MODE = "sin(pi*x) * sin(pi*y)"
MIXED = f"x * (1 - y) + {MODE} * cos(omega*t) + x * y^2 * sin(2*omega*t - 3*x) + (x < 0.5) * cos(5*omega*t)"


def test_stepping_the_heat_equation_with_the_control_recovers_the_state():
    result = solve_case("periodic_control", "orbit", n=10, period=0.5, nu=1e-4, target=MIXED, steps=800)
    assert result.quantities["harmonics"] == [0, 1, 2, 5]
    assert result.quantities["truncation_error"] < 1e-12
    frames = [
        (
            time,
            fields["state"].x.array.copy(),
            fields["control"].x.array.copy(),
            fields["state"].function_space,
        )
        for time, fields in result.grids["solution"].frames()
    ]
    times, states, controls, (V, *_) = zip(*frames, strict=True)
    assert (times[0], times[-1]) == (0.0, 0.5)

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    inside = np.flatnonzero((abs(V.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.499).all(axis=1))
    M, K = (
        fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy()[inside][:, inside]
        for form in (u * v, ufl.dot(ufl.grad(u), ufl.grad(v)))
    )
    states, controls, dt = np.array(states)[:, inside], np.array(controls)[:, inside], times[1]
    crank_nicolson = splu((M + dt / 2 * K).tocsc())
    y = np.zeros(inside.size)
    for _ in range(3):  # from rest, until the start is forgotten
        stepped = []
        for before, after in itertools.pairwise(controls):
            y = crank_nicolson.solve(M @ (y + dt / 2 * (before + after)) - dt / 2 * (K @ y))
            stepped.append(y)
    assert abs(stepped - states[1:]).max() < 1e-4 * abs(states).max()


def test_cost_state_and_control_of_three_harmonics():
    period, nu, lam = 0.2, 1e-4, 2 * math.pi**2
    waves = {0: (0.5, 0.0), 1: (1.0, 0.3), 3: (0.7, -1.1)}
    m = {k: nu * (lam**2 + (2 * math.pi * k / period) ** 2) for k in waves}

    def series(term):
        return f"{MODE} * ({' + '.join(term(k, a, f'{k}*omega*t + {p}') for k, (a, p) in waves.items())})"

    exact = {
        "state": series(lambda k, a, s: f"{a / (1 + m[k])} * cos({s})"),
        "control": series(lambda k, a, s: f"{a / (1 + m[k])} * ({lam} * cos({s}) - {k}*omega * sin({s}))"),
    }
    target = series(lambda k, a, s: f"{a} * cos({s})")
    keys = {"period": period, "nu": nu, "target": target, "exact": exact, "probes": {"centre": [0.5, 0.5]}}
    coarse, fine = (quantities("periodic_control", "orbit", n=n, **keys) for n in (24, 48))

    cost = sum(period * a**2 / (16 if k else 8) * m[k] / (1 + m[k]) for k, (a, _) in waves.items())
    assert fine["cost"] == pytest.approx(cost, rel=2e-3)
    assert fine["linear_solves"] == 3
    for name in ("state_L2", "control_L2"):
        assert coarse["errors"][name] / fine["errors"][name] > 3.8
    angles = 2 * np.pi * np.array(fine["times"]) / period
    centre = sum(a / (1 + m[k]) * np.cos(k * angles + p) for k, (a, p) in waves.items())
    assert fine["probes"]["centre"]["state"] == pytest.approx(centre, abs=3e-3)


def test_a_square_wave_reports_what_the_harmonics_miss(caplog):
    target = f"{MODE} * sign(sin(omega*t))"
    run = quantities("periodic_control", "orbit", n=8, target=target, harmonics=9)
    kept = sum(8 / (math.pi * k) ** 2 for k in (1, 3, 5, 7, 9))
    assert run["harmonics"] == [1, 3, 5, 7, 9]
    assert run["truncation_error"] == pytest.approx(math.sqrt(1 - kept), rel=1e-2)
    assert "Raise 'harmonics'" in caplog.text
    assert "not periodic" not in caplog.text

    caplog.clear()
    loose = quantities("periodic_control", "orbit", n=8, target=target, truncation_tol=0.25)
    assert 0.2 < loose["truncation_error"] <= 0.25
    assert loose["cost"] > run["cost"]
    assert not caplog.text


@pytest.mark.parametrize(
    ("wave", "warning"),
    [
        ("cos(3.0*t)", "not periodic"),
        (f"cos({2 * math.pi * 239}*t)", "Raise 'harmonics'"),
        (f"cos({2 * math.pi * 120}*t)", "Raise 'harmonics'"),
        (f"cos({2 * math.pi * 3}*t)", None),
    ],
)
def test_a_target_that_the_harmonics_cannot_hold_gets_a_warning(caplog, wave, warning):
    solve_case("periodic_control", "orbit", n=4, period=1, harmonics=4, target=wave)
    assert warning in caplog.text if warning else not caplog.text


def test_one_harmonic_equals_the_amplitude():
    keys = {"n": 4, "nu": 1e-4, "probes": {"p": [0.3, 0.6]}}
    amplitude = quantities(
        "periodic_control", "stokes", omega=40, target=["y", 0], target_imag=[0, "x"], **keys
    )
    target = ["y * cos(omega*t)", "-x * sin(omega*t)"]
    series = quantities("periodic_control", "stokes", omega=None, period=math.pi / 20, target=target, **keys)
    assert series["cost"] == pytest.approx(amplitude["cost"] * math.pi / 40, rel=1e-7)
    waves = np.exp(40j * np.array(series["times"]))
    for name, (real, imaginary) in amplitude["probes"]["p"].items():
        expected = np.multiply.outer(waves, np.array(real) + 1j * np.array(imaginary)).real
        assert np.array(series["probes"]["p"][name]) == pytest.approx(
            expected, abs=1e-6 * abs(expected).max()
        )


def test_two_ranks_agree_with_one():
    keys = {"n": 32, "period": 0.5, "nu": 1e-4, "target": MIXED}
    one, two = (
        quantities("periodic_control", "orbit", **keys),
        on_ranks(2, quantities, "periodic_control", "orbit", **keys),
    )
    assert two["harmonics"] == one["harmonics"]
    assert two["cost"] == pytest.approx(one["cost"], rel=1e-8)
    assert two["probes"]["east"]["control"] == pytest.approx(one["probes"]["east"]["control"], abs=1e-5)

"""Loads that a pressure balances leave the flow as accurate as it is without them."""

import numpy as np
import pytest

from tests.problems.stokes.domains import own_case, write_corner, write_mesh
from tests.support import on_ranks, quantities

SOLVERS = [("stokes", "triangular"), ("stokes", "dual"), ("navier_stokes", "triangular")]


@pytest.mark.parametrize(("command", "solver"), SOLVERS)
def test_gravity_does_not_disturb_slow_water_in_a_channel(command, solver):
    side, speed, mu, g = 0.1, 1e-4, 1e-6, 9.81
    boundaries = {"left": {"flow_rate": speed * side}, "right": {"pressure": f"100 + {g} * ({side} - y)"}}
    keys = {
        "scale": side,
        "mu": mu,
        "boundaries": boundaries,
        "probes": {"a": [0, side / 2], "b": [0.05] * 2},
    }
    run = quantities(command, n=8, solver=solver, leaky=False, force=[0, -g], **keys)
    assert np.divide(run["probes"]["b"]["velocity"], speed) == pytest.approx([1.5, 0], abs=1e-6)
    drop = run["probes"]["a"]["pressure"] - 100 - g * side / 2
    assert drop / (12 * mu * speed / side) == pytest.approx(1, rel=1e-4)
    assert run["forces"]["bottom"][1] == pytest.approx(-side * (100 + g * side))


def layered_and_plain():
    keys = {"n": 8, "mu": 1.0, "probes": {"high": [0.3, 0.75], "low": [0.3, 0.25]}}
    layers = {"force": [0, "-1e9 * (1 + (y < 0.5))"]}
    return [
        [quantities(command, solver=solver, **keys, **force)["probes"] for force in (layers, {})]
        for command, solver in SOLVERS
    ]


@pytest.mark.parametrize("ranks", [1, 2])
def test_layers_of_different_weight_do_not_disturb_a_cavity(ranks):
    for layered, plain in layered_and_plain() if ranks == 1 else on_ranks(ranks, layered_and_plain):
        assert layered["high"]["velocity"] == pytest.approx(plain["high"]["velocity"], abs=1e-6)
        assert layered["high"]["pressure"] == pytest.approx(-0.375e9)
        assert layered["low"]["pressure"] == pytest.approx(0.375e9)


def test_gravity_does_not_stir_the_fluid_in_curved_cells(tmp_path):
    boundaries = {"inner": {"velocity": ["-y", "x"]}, "outer": {"slip": True}}
    keys = own_case(write_mesh(tmp_path, "annulus", 0.4, 2), boundaries=boundaries, probes={"a": [1.1, 0.2]})
    heavy, plain = quantities("stokes", force=[0, -1e7], **keys), quantities("stokes", **keys)
    assert heavy["probes"]["a"]["velocity"] == pytest.approx(plain["probes"]["a"]["velocity"], abs=1e-6)
    assert heavy["forces"]["inner"][1] == pytest.approx(1e7 * np.pi, rel=1e-3)  # buoyancy


@pytest.mark.parametrize(("command", "solver"), SOLVERS)
def test_separate_pieces_may_have_very_different_pressures(command, solver, tmp_path):
    boundaries = {"inlets": {"flow_rate": 2}, "first": {"pressure": 0}, "second": {"pressure": 1e8}}
    probes = {"first": [0.5, 0.5], "second": [2.5, 0.5]}
    keys = own_case(write_mesh(tmp_path, "twins", 0.25), boundaries=boundaries, probes=probes)
    for probe, level in zip(
        quantities(command, solver=solver, **keys)["probes"].values(), (0, 1e8), strict=True
    ):
        assert probe["velocity"] == pytest.approx([1.5, 0], abs=1e-6)
        assert probe["pressure"] - level == pytest.approx(6, abs=1e-5)


@pytest.mark.parametrize("solver", ["direct", "triangular"])
def test_a_pressure_that_no_velocity_feels_follows_its_neighbours(solver, tmp_path):
    probes = {"tip": [0, 0, 1.25], "base": [0, 0, 1]}
    keys = own_case(write_corner(tmp_path), force=[0, 0, "-2 * z"], boundaries={}, probes=probes)
    tip, base = (p["pressure"] for p in quantities("stokes", solver=solver, **keys)["probes"].values())
    assert 0 < base - tip < 1.25**2 - 1

"""Solutes on a computed flow that has membranes, or that varies in time."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from problems import CaseError
from solvers import ConvergenceError
from tests.problems.transport.layers import NU, write_channels
from tests.support import on_ranks, quantities, rate, solve_case

DEPTH, WIDTH, WATER, OSMOTIC, FEED = 2e-4, 4e-4, 3e-12, 8.05e7, 0.035
FILM = f"""
osmotic_pressure = "{OSMOTIC} * salt"
[flow]
mesh = "channels.geo"
mu = 1e-3
regions.strip_0.type = "fluid"
boundaries = {{ top.pressure = 60e5, left_0.slip = true, right_0.slip = true }}
membranes.skin = {{ permeance = {WATER}, pressure = 0 }}
[species.salt]
nu = {NU}
boundaries.top.value = {FEED}
membranes.skin.permeance = 8e-8
"""


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Fluid moves straight down through a still film, above which the concentration is held."""
    folder = tmp_path_factory.mktemp("film")
    write_channels(folder, WIDTH, [DEPTH], 2, 80, 1.025)
    (folder / "film.toml").write_text(FILM)
    return folder / "film.toml"


def exact_film(pressure, permeance, feed=FEED):
    """The flux, and the concentration on the wall and in the permeate."""

    def sides(flux):
        growth, share = math.exp(flux * DEPTH / NU), permeance and permeance / (permeance + flux)
        wall = feed * growth / (1 + share * (growth - 1))
        return wall, share * wall

    def excess(flux):
        return flux / WATER - pressure + OSMOTIC * np.subtract(*sides(flux))

    flux = brentq(excess, 0 if permeance else -1e-4, 1e-4, xtol=1e-20)
    return flux, *sides(flux)


def measured_film(found):
    wall = found["species"]["salt"]["membranes"]["skin"]
    return found["flow"]["flux"]["skin"] / WIDTH, wall["mean"], wall["permeate"] or 0


@pytest.mark.parametrize(
    ("bar", "permeance", "feed"),
    [
        (60, 8e-8, FEED),
        (28, 8e-8, FEED),
        (5, 8e-8, FEED),
        (30, 0, FEED),
        (10, 0, FEED),
        (-10, 0, FEED),
        (150, 0, 1e-3),
    ],
)
def test_the_film_is_exact_up_to_and_past_reversal(film, bar, permeance, feed):
    keys = {"flow.boundaries.top.pressure": bar * 1e5, "species.salt.membranes.skin.permeance": permeance}
    found = quantities("transport", film, **keys, **{"species.salt.boundaries.top.value": feed})
    assert measured_film(found) == pytest.approx(exact_film(bar * 1e5, permeance, feed), rel=1e-3, abs=0)
    assert found["outer_iterations"] <= 15


def test_the_film_at_equilibrium_stands_still(film):
    keys = {"flow.boundaries.top.pressure": OSMOTIC * FEED, "species.salt.membranes.skin.permeance": 0}
    assert measured_film(quantities("transport", film, **keys))[:2] == pytest.approx((0, FEED), abs=1e-12)


def test_a_draw_solution_behind_the_membrane_pulls_the_fluid(film):
    keys = {
        "flow.boundaries.top.pressure": 0,
        "species.salt.membranes.skin": {"permeance": 0, "behind": 0.07},
    }
    flux = measured_film(quantities("transport", film, **keys))[0]
    assert flux == pytest.approx(exact_film(0.07 * OSMOTIC, 0)[0], rel=1e-3, abs=0)


def test_a_permeate_chamber_behind_an_inner_membrane_on_two_ranks(tmp_path):
    write_channels(tmp_path, WIDTH, [DEPTH, DEPTH], 2, 40, 1.04)
    (tmp_path / "film.toml").write_text(FILM)
    keys = {f"flow.boundaries.{side}_1.slip": True for side in ("left", "right")}
    keys |= {"flow.regions.strip_1.type": "fluid", "flow.boundaries.bottom.pressure": 0}
    keys |= {
        "flow.membranes.skin.pressure": None,
        "species.tracer": {"nu": NU, "boundaries": {"top": {"value": 2}}},
    }
    found = on_ranks(2, quantities, "transport", tmp_path / "film.toml", **keys)
    assert measured_film(found) == pytest.approx(exact_film(60e5, 8e-8), rel=1e-3, abs=0)
    assert found["species"]["tracer"]["membranes"]["skin"] == pytest.approx(
        dict.fromkeys(("permeate", "mean", "max"), 2)
    )
    assert found["outer_iterations"] <= 15


def test_the_film_builds_up_in_time(film):
    found = quantities("transport", film, time={"end": 200, "steps": 10, "initial": FEED})
    assert measured_film(found) == pytest.approx(exact_film(60e5, 8e-8), rel=1e-3, abs=0)
    assert found["species"]["salt"]["mass_balance"] < 1e-9 and found["outer_iterations"] <= 6


def test_osmosis_with_a_flow_in_time_converges(film):
    """The flux is constant over a step, and a wall answers a step in it as sqrt(t): the order is 1.5."""
    keys = {
        "flow.boundaries.top.pressure": f"{OSMOTIC * FEED} + 3e6 * sin(t / 8)^2",
        "species.salt.initial": FEED,
    }
    keys |= {"species.salt.membranes.skin.permeance": 0, "stabilisation": "none", "flow.time.end": 8}
    runs = [quantities("transport", film, **keys, **{"flow.time.steps": steps}) for steps in (3, 6, 12)]
    assert rate([2, 1], np.abs(np.diff([measured_film(run)[1] for run in runs]))) > 1.5


@pytest.mark.parametrize("steps", [None, 30])
def test_a_solute_rides_on_a_flow_in_time(film, steps):
    """The flux rises as t, and a membrane that rejects all keeps what the fluid has brought."""
    keys = {
        "osmotic_pressure": None,
        "flow.time": {"end": 10, "steps": 20},
        "flow.boundaries.top.pressure": "1e5 * t",
    }
    keys |= {"species.salt.boundaries.top": {"inflow": 1}, "species.salt.membranes.skin.permeance": 0}
    result = solve_case("transport", film, **keys, **{"time.steps": steps} if steps else {})
    salt = result.quantities["species"]["salt"]
    assert salt["cumulative"]["stored"] == pytest.approx(WATER * 1e5 * 50 * WIDTH, rel=1e-6, abs=0)
    assert salt["mass_balance"] < 1e-9 and result.quantities["steps"] == (steps or 20)
    speeds = [
        np.abs(fields["velocity"].x.array).max() / t for t, fields in result.grids["solution"].frames() if t
    ]
    assert speeds == pytest.approx([speeds[0]] * len(speeds), rel=1e-3, abs=0)


def test_a_first_flow_that_takes_more_than_the_feed_is_retreated_from(tmp_path):
    """Sea water in a channel of 1 m is concentrated until its osmotic pressure is the applied one."""
    write_channels(tmp_path, 1, [3.5e-4], 30, 12, 1.2)
    (tmp_path / "case.toml").write_text(FILM)
    walls = {"left_0": {"flow_rate": 1e-6}, "right_0": {"pressure": 60e5}, "top": {"slip": True}}
    keys = {"flow.boundaries": walls, "species.salt.boundaries": {"left_0": {"inflow": FEED}}}
    found = quantities(
        "transport", tmp_path / "case.toml", **keys, **{"species.salt.membranes.skin.permeance": 0}
    )
    assert found["flow"]["flux"]["skin"] / 1e-6 == pytest.approx(1 - OSMOTIC * FEED / 60e5, rel=2e-3)
    assert found["outer_iterations"] <= 25


def test_failures_name_their_cause(film):
    with pytest.raises(
        CaseError, match=r"osmotic_pressure uses the unknown name 'slat' \(did you mean 'salt'"
    ):
        solve_case("transport", film, osmotic_pressure="1e7 * slat")
    with pytest.raises(ConvergenceError, match="osmo"):
        solve_case("transport", film, max_iterations=2)


def assert_balanced(found, membrane):
    for fluxes in (found["flow"]["flux"], *(one["flux"] for one in found["species"].values())):
        total = math.fsum(flux for name, flux in fluxes.items() if name != membrane or "spacers" in fluxes)
        assert abs(total) < 1e-8 * fluxes[membrane]


def test_sea_water_in_the_spacer_channel(caplog):
    found = quantities("transport", "reverse_osmosis", n=5)
    assert_balanced(found, "membrane")
    wall = found["species"]["salt"]["membranes"]["membrane"]
    flux = found["flow"]["flux"]["membrane"] / 24e-3
    assert flux == pytest.approx(WATER * (60e5 - OSMOTIC * (wall["mean"] - wall["permeate"])), rel=1e-3)
    assert found["outer_iterations"] <= 15
    assert len(caplog.records) == 1 and "does not resolve the layer of salt" in caplog.text


def test_the_dialyser_and_the_scaffold(caplog):
    fibre = quantities("transport", "dialyser", n=4)
    assert_balanced(fibre, "membrane")
    # Resistances in series: the membrane, the lumen at a Sherwood number of 4, and 0.3 of the shell's gap.
    resistance = 1 / 1e-5 + (2e-4 / 4 + 0.3 * 70e-6) / 1.8e-9
    gap = 1 - math.exp(-0.6 * 2 * math.pi * 1e-4 * 0.24 / resistance / 3.33e-10)
    assert fibre["species"]["urea"]["flux"]["membrane"] / 3.33e-10 == pytest.approx(
        gap / (0.6 + 0.4 * gap), rel=0.02
    )

    oxygen, lactate = quantities("transport", "scaffold", n=5)["species"].values()
    capacity = 2e-3 * math.pi * (3e-3**2 - 0.4e-3**2) * 4e-3
    assert lactate["flux"]["right"] / 2 - sum(oxygen["flux"].values()) == pytest.approx(
        capacity, rel=1e-8, abs=0
    )
    assert 0 <= oxygen["minimum"] < 1e-4 and not caplog.text

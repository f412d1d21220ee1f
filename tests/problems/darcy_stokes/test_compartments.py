"""Each compartment's flow and pressure are right on their own scale, however small that is."""

import logging
import math
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from benchmarks.stacks import TOLERANCE, draw, error
from problems import CaseError
from solvers import ConvergenceError
from tests.problems.darcy_stokes.support import DRIVEN, FLUID, block, plug, porous, solve_box
from tests.support import on_ranks, solve_case

SLIP = {side: {"slip": True} for side in ("top", "bottom")}
SOLVERS = ("multilevel", "direct")
RIGHT = {
    "two_membranes": {"gap": 502.5, "first": 2.5125e-9, "second": 2.5125e-9, "drain": 1.005e-11},
    "thin_membrane": {"permeate": 505},
    "plug": {"inlet": -1e-10, "outlet": 1e-10},
    "pond": {"surface": -9.81e-13, "base": 9.81e-13},
}


def figures(device, solver):
    case = Path(__file__).parent / "devices" / f"{device}.toml"
    quantities = solve_case("darcy_stokes", case, solver=solver).quantities
    found = quantities["flux"] | {
        name: -probe["velocity"][1] if name in ("first", "second") else probe["pressure"]
        for name, probe in quantities["probes"].items()
    }
    return {name: found[name] for name in RIGHT[device]}


def all_figures():
    return {(device, solver): figures(device, solver) for device in RIGHT for solver in SOLVERS}


def stack_errors(seeds):
    return [error(draw(seed)) for seed in seeds]


def exactly(value, tolerance=1e-6):
    return pytest.approx(value, rel=tolerance, abs=0)


@pytest.mark.parametrize("ranks", [1, 3])
def test_devices_with_tight_membranes(ranks, caplog):
    with caplog.at_level(logging.WARNING):
        found = all_figures() if ranks == 1 else on_ranks(ranks, all_figures)
    assert not caplog.records
    for (device, solver), values in found.items():
        assert values == exactly(RIGHT[device]), (device, solver)


@pytest.mark.parametrize("device", RIGHT)
def test_block_diagonal_is_right_or_says_where_it_is_not(device):
    try:
        outcome = figures(device, "block_diagonal") == exactly(RIGHT[device], 1e-5)
    except ConvergenceError as refusal:
        outcome = "least accurate in the" in str(refusal)
    assert outcome


def test_random_stacks_have_their_series_resistance():
    assert max(stack_errors(range(40, 62))) < TOLERANCE


def test_random_stacks_on_two_ranks():
    assert max(on_ranks(2, stack_errors, range(40, 48))) < TOLERANCE


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("K", "tolerance"),
    [
        ("where(abs(x - 0.5) < 0.125, 1e-21, 1e-8)", 1e-6),
        ("1e-8 / (1 + 1e13 * exp(-((x - 0.5) * 4 * sqrt(pi))^2) / erf(2 * sqrt(pi)))", 1e-5),
    ],
)
def test_a_barrier_in_an_expression(K, tolerance, solver):
    result = solve_box(lambda x: 0, {"rock": porous(K)}, DRIVEN, solver=solver, n=16)
    assert result.quantities["flux"]["left"] == exactly(-4e-21, tolerance)
    assert result.quantities["flux"]["right"] == exactly(4e-21, tolerance)


def test_a_barrier_that_is_thinner_than_the_cells_still_holds():
    K = "where(abs(x - 0.5123 - 0.0371 * y) < 0.005, 1e-18, 1e-10)"
    flux = solve_box(lambda x: 0, {"rock": porous(K)}, DRIVEN, solver="direct").quantities["flux"]
    assert flux["right"] == exactly(1e-16, 0.03)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_stirred_pocket_takes_the_pressure_between_its_membranes(solver):
    regions = {"water": FLUID, "membrane": porous(1e-21)}
    boundaries = {"left": {"pressure": 1e7}, "right": {"pressure": 0}}
    stirred = regions | {"water": FLUID | {"force": ["y - 0.5", "0.5 - x"]}}
    result = solve_box(lambda x: ~plug(x), stirred, boundaries, solver=solver, probes={"p": (0.5, 0.5)})
    assert result.quantities["probes"]["p"]["pressure"] == exactly(5e6)
    assert result.quantities["flux"]["right"] == exactly(2e-14)


@pytest.mark.parametrize("solver", SOLVERS)
def test_dead_ends_behind_membranes_take_the_feeds_pressure(solver):
    def layers(x):
        return np.isin((8 * x[1]).astype(int), (2, 4))

    regions, probes = {"water": FLUID, "membrane": porous(1e-18)}, {"a": (0.5, 0.44), "b": (0.5, 0.1)}
    boundaries = {
        "in": {"where": "x < 1e-9 and y > 0.625", "pressure": 1e5 + 2},
        "out": {"where": "x > 1 - 1e-9 and y > 0.625", "pressure": 1e5},
    }
    found = solve_box(layers, regions, boundaries, solver=solver, probes=probes).quantities["probes"]
    assert [probe["pressure"] - 1e5 for probe in found.values()] == exactly([1, 1])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_bed_under_couette_flow_is_at_rest(solver):
    profile = {"velocity": ("max(y - 0.25, 0)", 0)}
    regions = {"water": FLUID, "bed": porous(1e-30)}
    result = solve_box(
        lambda x: x[1] < 0.25, regions, dict.fromkeys(("left", "right", "top"), profile),
        solver=solver, probes={"bed": (0.4, 0.1), "water": (0.4, 0.6)},
    )  # fmt: skip
    assert result.quantities["probes"]["water"]["velocity"] == pytest.approx([0.35, 0], abs=1e-8)
    assert np.abs(result.quantities["probes"]["bed"]["velocity"]).max() < 1e-38


@pytest.mark.parametrize("solver", SOLVERS)
def test_fluids_of_two_weights_over_a_tight_bed(solver):
    regions = {
        "bed": porous(1e-20, force=(0, -12000)),
        "brine": FLUID | {"force": (0, -12000)},
        "water": FLUID | {"force": (0, -9810)},
    }
    boundaries = {"top": {"pressure": 0}, "bottom": {"pressure": 9810 / 2 + 12000 / 2 + 1}}
    boundaries |= {side: {"slip": True} for side in ("left", "right")}
    probes = {"water": (0.3, 0.8), "brine": (0.6, 0.4)}
    result = solve_box(
        lambda x: np.minimum(4 * x[1], 2).astype(int), regions, boundaries, solver=solver, probes=probes
    )
    for probe in result.quantities["probes"].values():
        assert probe["velocity"] == pytest.approx([0, 4e-20], abs=4e-26)
    assert result.quantities["probes"]["brine"]["pressure"] == exactly(4905 + 1200)


def test_a_flow_that_a_cancelling_force_drowns_is_refused():
    regions = {"water": FLUID | {"force": ("1e4 * x", 0)}, "plug": porous(1e-21)}
    with pytest.raises(ConvergenceError, match=r"the fluid of 'water' at .* lost in the rounding"):
        solve_box(plug, regions, DRIVEN | SLIP, solver="direct")


def test_water_at_rest_under_slanted_gravity_is_quiet(caplog):
    g = 9.81 * np.array([math.sin(0.4), -math.cos(0.4)])
    head = {"pressure": f"1e7 + rho * ({g[0]} * x + {g[1]} * y)"}
    with caplog.at_level(logging.WARNING):
        result = solve_box(
            block, {"water": FLUID, "rock": porous(1e-9)}, {"left": head, "top": head},
            rho=998, gravity=g.tolist(), probes={"p": (0.4, 0.45)},
        )  # fmt: skip
    assert not result.velocity.x.array.any()
    assert not caplog.records
    assert result.quantities["probes"]["p"]["pressure"] - 1e7 == exactly(998 * g @ (0.4, 0.45))


def test_a_parameter_called_rho_keeps_its_meaning():
    boundaries = DRIVEN | {"left": {"pressure": "rho"}}
    result = solve_box(lambda x: 0, {"rock": porous(1)}, boundaries, parameters={"rho": 3})
    assert result.quantities["flux"]["right"] == exactly(3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gravity": (0, -9.81)}, "needs the fluid's density"),
        ({"rho": 1, "gravity": (0, 0, 1)}, "2 components"),
    ],
)
def test_bad_gravity(keys, message):
    with pytest.raises((CaseError, ValidationError), match=message):
        solve_box(block, {"water": FLUID, "rock": porous(1)}, DRIVEN, **keys)


def test_a_failed_solve_says_where():
    with pytest.raises(ConvergenceError, match=r"least accurate in the .* at \(.*mass balance is off by"):
        solve_box(
            plug, {"water": FLUID, "plug": porous(1e-18)}, DRIVEN, solver="multilevel", max_iterations=8
        )

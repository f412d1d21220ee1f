"""Every steady run says how far its fluxes and mean pressures may be off."""

import logging
import math

import pytest

from benchmarks.known_flows import KNOWN_FLOWS
from problems import PROBLEMS
from tests.problems.darcy_stokes.support import DRIVEN, FLUID, porous, solve, solve_keys
from tests.support import on_ranks, quantities


@pytest.mark.parametrize("solver", ["direct", "multilevel"])
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("inclusion", {"n": 8}),
        ("inclusion", {"n": 16, "degree": 3}),
        ("inclusion-3d", {"n": 4, "structured": True}),
        ("checkerboard-100", {}),
        ("electrodes", {}),
        ("well", {}),
        ("fibres", {}),
        ("bead", {"degree": 1}),
        ("duct", {"degree": 1}),
        ("foam", {}),
        ("leaky-slit", {}),
        ("window", {}),
        ("kovasznay", {"degree": 1}),
    ],
)
def test_the_estimate_is_within_a_factor_of_ten(name, keys, solver):
    flow = KNOWN_FLOWS[name]
    error, estimate = flow.errors(
        PROBLEMS["darcy_stokes"].solve(flow.settings(solver=solver, **keys)).quantities
    )
    assert 0.1 < estimate / error < 10


@pytest.mark.parametrize("height", [0.255, 0.3, 0.33, 0.372])
def test_a_step_of_k_inside_the_cells_is_not_underestimated(height):
    regions = {"domain": porous(f"where(y < {height}, 1, 1e-3)")}
    found = solve_keys(geometry="box", n=8, regions=regions, boundaries=DRIVEN).quantities
    error = abs(found["flux"]["right"] / (height + (1 - height) * 1e-3) - 1)
    assert found["error_estimate"]["flux"]["right"] > 0.8 * error


def test_what_is_prescribed_has_no_estimate():
    ends = {"left": {"flow_rate": 1}, "right": {"pressure": 0}}
    estimates = solve_keys(geometry="box", n=4, regions={"domain": FLUID}, boundaries=ends).quantities[
        "error_estimate"
    ]
    assert set(estimates["flux"]) == {"right"}
    assert set(estimates["mean_pressure"]) == {"left", "bottom", "top"}


def test_an_exact_solution_has_no_error():
    estimates = solve("channel", n=4).quantities["error_estimate"]
    assert max(error for table in estimates.values() for error in table.values()) < 1e-7


def test_only_a_coarse_mesh_is_warned_of(caplog):
    with caplog.at_level(logging.WARNING):
        solve(n=16)
        assert not caplog.text
        solve(n=4, degree=1)
    assert "too coarse to trust: the flux through" in caplog.text


def test_a_high_pressure_does_not_hide_the_error_of_its_drop(caplog):
    def inlet(level):
        ends = {"inlet": {"flow_rate": 1}, "outlet": {"pressure": level}}
        regions = {"fluid": FLUID, "porous": porous(1e-6)}
        found = solve_keys(
            geometry="inclusion", structured=True, n=4, degree=1, regions=regions, boundaries=ends
        ).quantities
        return found["mean_pressure"]["inlet"] * found["error_estimate"]["mean_pressure"]["inlet"]

    with caplog.at_level(logging.WARNING):
        assert inlet(1e6) == pytest.approx(inlet(0), rel=1e-3)
    assert "the pressure drop from 'inlet' may be off" in caplog.text


def test_two_ranks_give_the_same_estimate():
    keys = {"case": "filter", "n": 8, "solver": "direct"}
    one, two = quantities("darcy_stokes", **keys), on_ranks(2, quantities, "darcy_stokes", **keys)
    assert two["error_estimate"]["mean_pressure"] == pytest.approx(
        one["error_estimate"]["mean_pressure"], rel=0.05
    )


@pytest.mark.parametrize("disc", [{"type": "solid"}, porous(1e-12)])
def test_a_staircase_is_warned_of(disc, caplog):
    """The array of the case "fibres", on a grid."""
    regions = {"domain": FLUID, "fibre": {"where": f"(x - 0.5)^2 + y^2 < {0.3 / math.pi}", **disc}}
    sides = DRIVEN | {"top": {"slip": True}, "bottom": {"slip": True}}
    with caplog.at_level(logging.WARNING):
        found = solve_keys(geometry="box", size=[1, 0.5], n=8, regions=regions, boundaries=sides).quantities
    error = abs(found["flux"]["right"] * 2 * 102.90 - 1)
    assert 0.2 < found["error_estimate"]["flux"]["right"] / error < 5
    assert "too coarse to trust" in caplog.text


def test_a_small_pressure_beside_a_large_one_has_its_own_relative_error():
    def left(n):
        """The sheet is fed at its far end, and little of that reaches the near one."""
        sides = {"feed": {"where": "y == 1 and x > 2", "pressure": 1e5}, "bottom": {"pressure": 0}}
        found = solve_keys(geometry="box", size=[4, 1], n=n, regions={"domain": porous(1)}, boundaries=sides)
        return [
            table["mean_pressure"]["left"] for table in (found.quantities, found.quantities["error_estimate"])
        ]

    (coarse, estimate), (fine, _) = left(4), left(32)
    assert 0.2 < estimate / abs(coarse / fine - 1) < 5

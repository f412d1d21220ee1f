"""``accuracy``: the true error meets it, the estimate is honest, and a limit loses nothing."""

import json
import logging
import math
from unittest.mock import patch

import pytest

from app import load_case, run_case
from benchmarks.known_flows import KNOWN_FLOWS
from problems import PROBLEMS, CaseError
from problems.darcy_stokes.adaptation import limits
from problems.darcy_stokes.flow import Flow
from problems.transport.settings import CaseSettings as TransportSettings
from solvers import ConvergenceError
from tests.problems.darcy_stokes.support import FLUID, porous, solve_keys
from tests.support import on_ranks, solve_case


def adapt(name, accuracy, **keys):
    """The true error, its estimate, and the summary's record."""
    flow = KNOWN_FLOWS[name]
    found = PROBLEMS["darcy_stokes"].solve(flow.settings(accuracy=accuracy, **keys)).quantities
    return *flow.errors(found), found["adaptation"]


def adapt_each(*cases):
    return [adapt(*case) for case in cases]


@pytest.mark.parametrize(
    ("name", "accuracy", "most"),
    [
        ("inclusion", 1e-5, 50_000),
        ("inclusion-3d", 1e-2, 120_000),
        ("checkerboard-10", 1e-4, 12_000),
        ("checkerboard-100", 3e-2, 15_000),
        ("electrodes", 1e-6, 35_000),
        ("strata", 3e-2, 25_000),
        ("fibres", 1e-2, 3_000),
        ("bead", 1e-3, 50_000),
        ("duct", 1e-3, 20_000),
        ("foam", 1e-3, 25_000),
        ("leaky-slit", 1e-3, 3_000),
        ("window", 1e-5, 40_000),
        ("kovasznay", 1e-3, 6_000),
    ],
)
def test_the_true_error_meets_the_accuracy_and_its_estimate(name, accuracy, most):
    error, estimate, record = adapt(name, accuracy)
    assert record["met"]
    assert error <= accuracy
    assert 1 / 3 < estimate / error < 3
    assert record["levels"][-1]["unknowns"] < most


@pytest.mark.parametrize("name", ["well", "kovasznay"])
def test_errors_that_cancel_are_not_underestimated(name):
    error, estimate, _ = adapt(name, 1e-5)
    assert error < estimate < 1e-5


def test_two_ranks_adapt_as_one_does():
    cases = ("window", 1e-4), ("fibres", 1e-2), ("leaky-slit", 1e-3)
    for one, two in zip(adapt_each(*cases), on_ranks(2, adapt_each, *cases), strict=True):
        assert two[:2] == pytest.approx(one[:2], rel=0.1)


def test_a_level_starts_from_the_last():
    levels = adapt("inclusion", 1e-4, solver="multilevel")[2]["levels"]
    with patch.object(Flow, "guess"):
        cold = adapt("inclusion", 1e-4, solver="multilevel")[2]["levels"]
    assert levels[-1]["iterations"] < cold[-1]["iterations"]


def test_a_smooth_flow_gets_a_higher_degree():
    levels = adapt("leaky-slit", 1e-2, max_unknowns=1e4)[2]["levels"]
    assert [level["degree"] for level in levels] == [1, 2]


def test_a_solid_drawn_by_a_condition_becomes_round():
    """The array of the case "fibres", on a grid."""
    regions = {"domain": FLUID, "fibre": {"type": "solid", "where": f"(x - 0.5)^2 + y^2 < {0.3 / math.pi}"}}
    sides = {
        "left": {"pressure": 1},
        "right": {"pressure": 0},
        "top": {"slip": True},
        "bottom": {"slip": True},
    }
    found = solve_keys(geometry="box", size=[1, 0.5], n=8, regions=regions, boundaries=sides, accuracy=0.1)
    assert found.quantities["flux"]["right"] == pytest.approx(1 / (2 * 102.90), rel=0.1)


def test_the_pressure_drop_is_accurate_at_any_level_of_the_pressure():
    def drop(level):
        ends = {
            "inlet": {"where": "x < 0.5 and y < 0.5", "flow_rate": 1},
            "outlet": {"where": "x > 0.5 and y > 0.5", "pressure": level},
        }
        found = solve_keys(geometry="box", n=4, regions={"domain": porous(1)}, boundaries=ends, accuracy=1e-4)
        return found.quantities["mean_pressure"]["inlet"] - level

    assert drop(1e4) == pytest.approx(drop(0), rel=1e-4)


def test_at_max_unknowns_the_best_result_is_kept(caplog):
    with caplog.at_level(logging.WARNING):
        error, estimate, record = adapt("electrodes", 1e-8, max_unknowns=8000)
    assert not record["met"]
    assert 5000 < record["levels"][-1]["unknowns"] <= 8000
    assert error < 1e-3 and 1 / 3 < estimate / error < 3
    assert "The accuracy 1.0e-08 was not reached" in caplog.text and "Raise 'max_unknowns'" in caplog.text


def test_one_level_confirms_nothing(caplog):
    with caplog.at_level(logging.WARNING):
        record = adapt("checkerboard-100", 0.3, max_unknowns=100)[2]
    assert not record["met"] and "not confirmed" in caplog.text


def test_at_the_memorys_end_the_best_result_is_kept(caplog):
    with caplog.at_level(logging.WARNING), patch.object(limits, "available_bytes", return_value=2e7):
        error, _, record = adapt("electrodes", 1e-8)
    assert not record["met"] and error < 1e-3
    assert "The memory holds no finer mesh" in caplog.text


@pytest.mark.parametrize("failure", [MemoryError(), ConvergenceError("It stalled.")])
def test_a_level_that_fails_leaves_the_last(failure, caplog):
    with caplog.at_level(logging.WARNING), patch.object(Flow, "guess", side_effect=failure):
        error, _, record = adapt("electrodes", 1e-4)
    assert len(record["levels"]) == 1 and not record["met"] and error < 0.03
    assert "The next mesh could not be solved" in caplog.text


def test_a_pressure_without_bound_is_explained(caplog):
    ends = {"left": {"velocity": [1, 0]}, "right": {"pressure": 0}}
    with caplog.at_level(logging.WARNING):
        found = solve_keys(geometry="box", n=4, regions={"domain": FLUID}, boundaries=ends, accuracy=1e-3)
    assert not found.quantities["adaptation"]["met"]
    assert "Refining no longer lowers it" in caplog.text


def test_a_case_with_nothing_to_hold_is_refused(tmp_path):
    (tmp_path / "disc.geo").write_text('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};')
    with pytest.raises(CaseError, match="reports none"):
        solve_keys(mesh=tmp_path / "disc.geo", regions={"domain": FLUID | {"force": ["y", 0]}}, accuracy=0.01)


def test_a_flow_in_time_is_refused():
    with pytest.raises(CaseError, match="'accuracy' is for steady flows"):
        solve_case("darcy_stokes", "artery", accuracy=0.01)


def test_a_solute_is_carried_on_the_adapted_mesh():
    flow = KNOWN_FLOWS["window"]
    keys = {"flow": flow.keys | {"accuracy": 1e-3}, "nu": 1e-9, "boundaries": {"inlet": {"inflow": 2.0}}}
    found = PROBLEMS["transport"].solve(TransportSettings(**keys)).quantities
    assert found["flow"]["flux"]["window"] == pytest.approx(flow.value, rel=1e-3, abs=0)
    assert found["flux"]["window"] == pytest.approx(2 * flow.value, rel=1e-3, abs=0)


def test_osmosis_is_refused():
    with pytest.raises(CaseError, match="cannot hold with osmosis"):
        solve_case("transport", "reverse_osmosis", **{"flow.accuracy": 0.01})


def test_a_summary_repeats_the_run(tmp_path):
    def summary(settings, name):
        run_case("darcy_stokes", settings, tmp_path / name, fields=False)
        return json.loads((tmp_path / name / "summary.json").read_text())

    first = summary(load_case("darcy_stokes", accuracy=1e-3), "first")
    again = summary(load_case("darcy_stokes", str(tmp_path / "first/summary.json")), "again")
    assert again["flux"] == pytest.approx(first["flux"], rel=1e-9)
    assert first["error_estimate"]["flux"]["outlet"] < 1e-3

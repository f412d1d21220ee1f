"""A solute on the computed Darcy-Stokes flow."""

import csv
import json

import numpy as np
import pytest

from problems import CaseError
from tests.support import on_ranks, quantities, run_app, solve_case

INERT = {"regions.membrane.c0": 0}
DRAINED_BED = """
geometry = "channel"
structured = true
n = 4
[regions.fluid]
type = "fluid"
[regions.porous]
type = "porous"
K = 1e-3
source = -0.25
[boundaries.inlet]
flow_rate = 1
[boundaries.outlet]
pressure = 0
"""


@pytest.mark.parametrize("keys", [{}, {"nu": 1e-14}, {"stabilisation": "supg", "degree": 2}])
def test_uniform_inflow_stays_uniform(keys, caplog):
    result = quantities("transport", "reactive_filter", n=8, **INERT | keys)
    assert (result["minimum"], result["maximum"]) == pytest.approx((1, 1), abs=1e-7)
    assert result["flux"]["outlet"] == pytest.approx(1e-6, rel=1e-7, abs=0)
    assert not caplog.text


def test_uniform_state_stays_uniform_in_time():
    result = quantities("transport", "filter", n=8, time={"end": 100, "steps": 10, "initial": 1})
    assert (result["minimum"], result["maximum"]) == pytest.approx((1, 1), abs=1e-7)


def sharp_runs():
    keys = {"n": 8, "nu": 1e-14, "boundaries.inlet.inflow": "y > 0"}
    steady = quantities("transport", "reactive_filter", **keys)
    pulse = {"boundaries.inlet.inflow": "t < 200", "time.steps": 40, "time.end": 800}
    return steady, quantities("transport", "filter", **keys | pulse)


def test_high_peclet_numbers_keep_bounds_and_balance_on_one_and_two_ranks():
    (steady, pulse), in_parallel = sharp_runs(), on_ranks(2, sharp_runs)
    for result, other in zip((steady, pulse), in_parallel, strict=True):
        for run in (result, other):
            assert run["minimum"] > -1e-7 and run["maximum"] < 1 + 1e-7 and run["mass_balance"] < 1e-9
        assert other["flux"]["outlet"] == pytest.approx(result["flux"]["outlet"], rel=1e-4, abs=0)
    assert -sum(steady["flux"].values()) == pytest.approx(steady["reaction"], rel=1e-9, abs=0)
    assert -sum(pulse["cumulative"]["flux"].values()) == pytest.approx(
        pulse["cumulative"]["stored"], rel=1e-9
    )


def test_area_above_the_breakthrough_curve_is_the_pore_volume(tmp_path):
    keys = (
        "--n",
        8,
        "--set",
        "time.end=3000",
        "--set",
        "time.steps=300",
        "--set",
        "time.frames=2",
        "--nu",
        1e-8,
    )
    unit_porosity = ("--set", "regions.membrane.porosity=1", "--set", "regions.support.porosity=1")
    process = run_app("transport", "--case", "filter", *keys, *unit_porosity, "--out", tmp_path)
    assert process.returncode == 0, process.stderr
    with (tmp_path / "breakthrough.csv").open() as file:
        time, outlet = np.array([(row["time"], row["outlet"]) for row in csv.DictReader(file)], dtype=float).T
    area = 20 * 20 + 2 * 6 * 12 + 2 * 6 * 4  # mm^2; the flow rate is 1 mm^2/s
    assert np.trapezoid(1 - outlet, time) == pytest.approx(area, rel=0.02)
    assert json.loads((tmp_path / "summary.json").read_text())["mass_balance"] < 1e-9
    assert (tmp_path / "solution.xdmf").read_text().count("<Time ") == 3


def test_a_sink_takes_its_solute_along(tmp_path):
    (tmp_path / "flow.toml").write_text(DRAINED_BED)
    (tmp_path / "case.toml").write_text('flow = "flow.toml"\nnu = 1e-6\n[boundaries.inlet]\nvalue = 2\n')
    result = quantities("transport", tmp_path / "case.toml")
    assert (result["minimum"], result["maximum"], result["reaction"]) == pytest.approx((2, 2, 0.5))


def test_a_loosely_solved_flow_is_warned_of(caplog):
    solve_case("transport", "reactive_filter", n=8, **{"flow.rtol": 1e-2, "flow.solver": "multilevel"})
    assert "divergence can change the concentration" in caplog.text


@pytest.mark.parametrize("keys", [{"velocity": [1, 0]}, {"geometry": "box"}, {"scale": 2}])
def test_flow_supplies_mesh_and_velocity(keys):
    with pytest.raises(CaseError, match="'flow' supplies the mesh and the velocity"):
        solve_case("transport", "filter", **keys)

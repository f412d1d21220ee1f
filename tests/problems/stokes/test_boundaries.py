"""Every boundary key on oblique and curved walls, against exact flows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app import load_case
from problems.toolkit.case.errors import CaseError
from tests.problems.stokes.domains import ACROSS, ALONG, own_case, write_corner, write_mesh
from tests.support import on_ranks, quantities, rate

MIDDLE = {"middle": list(ALONG + ACROSS / 2)}
ROTATION = {"velocity": ["-y", "x"], "pressure": 0}


@pytest.fixture(scope="module")
def tilted(tmp_path_factory):
    return write_mesh(tmp_path_factory.mktemp("meshes"), "tilted", 0.25)


def box(**boundaries):
    return {"n": 4, "mu": 1.0, "leaky": False, "boundaries": boundaries}


def test_pressures_on_an_oblique_channel_give_poiseuille_flow(tilted):
    boundaries = {"inlet": {"pressure": 24}, "outlet": {"pressure": 0}}
    run = quantities("stokes", **own_case(tilted, boundaries=boundaries, probes=MIDDLE))
    assert run["flux"] == pytest.approx({"inlet": -1, "outlet": 1, "floor": 0, "roof": 0}, abs=1e-12)
    assert run["probes"]["middle"]["velocity"] == pytest.approx(1.5 * ALONG)
    assert run["forces"]["floor"] == pytest.approx(12 * ALONG - 24 * ACROSS)
    assert run["forces"]["inlet"] == pytest.approx(-24 * ALONG)


def half_channels(mesh):
    boundaries = {"inlet": {"flow_rate": 1}, "outlet": {"pressure": 0}, "roof": {"slip": True}}
    keys = own_case(mesh, boundaries=boundaries, probes=MIDDLE)
    runs = [("stokes", "direct"), ("stokes", "primal"), ("stokes", "triangular"), ("navier_stokes", "pcd")]
    return [quantities(command, solver=solver, **keys) for command, solver in runs]


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_flow_rate_beside_an_oblique_slip_wall_gives_half_a_parabola(tilted, ranks):
    for run in half_channels(tilted) if ranks == 1 else on_ranks(ranks, half_channels, tilted):
        assert run["probes"]["middle"]["velocity"] == pytest.approx(1.125 * ALONG, rel=1e-6)
        assert run["probes"]["middle"]["pressure"] == pytest.approx(3, rel=1e-6)
        assert run["iterations"] <= 50


def test_a_traction_is_the_full_stress_vector():
    # In the shear flow (y, 0), the Laplacian's natural condition would see no stress on the right.
    shear = {"velocity": ["y", 0]}
    keys = box(left=shear, top={"traction": ["mu", -5]}, right={"traction": [-5, "mu"]}) | {"mu": 3.0}
    run = quantities("stokes", exact=shear | {"pressure": 5}, **keys)
    assert max(run["errors"].values()) < 1e-11
    assert run["forces"]["right"] == pytest.approx([5, -3])


def test_a_curved_slip_wall_does_not_brake_a_rotation(tmp_path):
    boundaries = {"inner": {"velocity": ["-y", "x"]}, "outer": {"slip": True}}
    keys = own_case(write_mesh(tmp_path, "annulus", 0.4), boundaries=boundaries, exact=ROTATION)
    run = quantities("stokes", **keys)
    assert max(run["errors"].values()) < 1e-10


def test_a_source_flows_radially_out_through_a_curved_pressure_boundary(tmp_path):
    # The normal stress at radius 2 is -p - 2 mu / 4.
    boundaries = {"inner": {"flow_rate": "2 * pi"}, "outer": {"pressure": 0.5}}
    exact = {"velocity": ["x / (x^2 + y^2)", "y / (x^2 + y^2)"], "pressure": 0}
    sizes = (0.4, 0.2)
    meshes = [write_mesh(tmp_path, "annulus", size) for size in sizes]
    runs = [quantities("stokes", **own_case(mesh, boundaries=boundaries, exact=exact)) for mesh in meshes]
    assert runs[0]["flux"]["inner"] == pytest.approx(-2 * np.pi, rel=1e-12)
    for norm in ("velocity_L2", "pressure_L2"):
        assert rate(sizes, [run["errors"][norm] for run in runs]) > 1.8


def test_an_oblique_pipe_carries_the_flow_of_hagen_and_poiseuille(tmp_path):
    boundaries = {"inlet": {"flow_rate": "pi / 4"}, "outlet": {"pressure": 0}}
    keys = own_case(
        write_mesh(tmp_path, "pipe", 0.2), boundaries=boundaries, probes={"c": [1 / 6, 1 / 3, 1 / 3]}
    )
    run = quantities("stokes", **keys)
    # The flat facets take 2% off the cross-section.
    assert run["probes"]["c"]["velocity"] == pytest.approx([2 / 3, 4 / 3, 4 / 3], rel=0.03)
    assert run["probes"]["c"]["pressure"] == pytest.approx(16, rel=0.06)
    boundaries["wall"] = {"slip": True}
    run = quantities("stokes", **keys)
    assert run["probes"]["c"]["velocity"] == pytest.approx([1 / 3, 2 / 3, 2 / 3], rel=0.03)
    assert abs(run["probes"]["c"]["pressure"]) < 0.1
    assert abs(run["flux"]["wall"]) < 1e-12


@pytest.mark.parametrize("solver", ["direct", "triangular"])
def test_a_pressure_that_no_velocity_feels_is_hydrostatic(tmp_path, solver):
    keys = own_case(write_corner(tmp_path), force=[0, 0, -1], boundaries={}, solver=solver)
    run = quantities(
        "stokes", **keys | {"probes": {"tip": [0, 0, 1.25], "base": [0, 0, 1], "low": [0, 0, 0.5]}}
    )
    pressures = {name: probe["pressure"] for name, probe in run["probes"].items()}
    assert pressures["low"] - pressures["base"] == pytest.approx(0.5)
    assert pressures["base"] - pressures["tip"] == pytest.approx(0.25)


@pytest.mark.parametrize(("leaky", "corner"), [(False, 0), (True, 1)])
@pytest.mark.parametrize("side", [{}, {"left": {"velocity": [0, 0]}}])
def test_a_wall_holds_against_a_lid_unless_the_cavity_leaks(side, leaky, corner):
    keys = box(top={"velocity": [1, 0]}, **side) | {"leaky": leaky, "probes": {"corner": [0, 1]}}
    assert quantities("stokes", **keys)["probes"]["corner"]["velocity"] == pytest.approx(
        [corner, 0], abs=1e-12
    )


def test_a_lid_does_not_cross_a_slip_wall():
    keys = box(top={"velocity": [1, 0]}, left={"slip": True}, right={"slip": True}) | {"leaky": True}
    assert max(map(abs, quantities("stokes", **keys)["flux"].values())) < 1e-15


@pytest.mark.parametrize("command", ["stokes", "navier_stokes"])
def test_a_fluid_at_rest_is_mentioned(command, caplog):
    assert quantities(command, **box())["probes"]["centre"] == {"velocity": [0, 0], "pressure": 0}
    assert "Nothing drives the flow" in caplog.text


def test_each_separate_piece_needs_an_outlet(tmp_path):
    boundaries = {"inlets": {"flow_rate": 2}, "first": {"pressure": 0}}
    keys = own_case(write_mesh(tmp_path, "twins", 0.25), boundaries=boundaries)
    with pytest.raises(CaseError, match="in 1 of them"):
        quantities("stokes", **keys)
    boundaries["second"] = {"pressure": 7}
    flux = quantities("stokes", **keys)["flux"]
    assert flux == pytest.approx({"inlets": -2, "first": 1, "second": 1, "sides": 0})


def test_the_walls_of_one_piece_do_not_hold_the_fluid_in_another(tmp_path):
    boundaries = {name: {"pressure": p} for name, p in {"inlets": 12, "first": 0, "second": 0}.items()}
    keys = own_case(write_mesh(tmp_path, "twins", 0.25), boundaries=boundaries | {"sides": {"slip": True}})
    with pytest.raises(CaseError, match="2 separate pieces: it can slide"):
        on_ranks(2, quantities, "stokes", **keys)
    keys["boundaries"]["second"] = {"slip": True}
    flux = quantities("stokes", **keys)["flux"]
    assert flux == pytest.approx({"inlets": -1, "first": 1, "second": 0, "sides": 0}, abs=1e-9)


def test_a_shared_corner_does_not_keep_a_piece_from_spinning(tmp_path):
    boundaries = {"vent": {"pressure": 0}, "loose": {"traction": [0, 1]}}
    with pytest.raises(CaseError, match="rigid body"):
        quantities("stokes", **own_case(write_mesh(tmp_path, "hinged", 0.25), boundaries=boundaries))


def test_a_closed_box_absorbs_what_its_corners_take_from_a_uniform_inflow():
    run = quantities("stokes", **box(left={"velocity": [1, 0]}, right={"flow_rate": -1}))
    assert run["mass_balance"] < 1e-13
    assert run["flux"]["right"] == pytest.approx(1, rel=1e-12)


@settings(max_examples=5)
@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4))
def test_the_forces_on_the_boundaries_balance_the_body_force(numbers):
    fx, fy, speed, pressure = numbers
    keys = box(top={"velocity": [speed, 0]}, right={"pressure": pressure}, bottom={"slip": True})
    run = quantities("stokes", force=[fx, 0], regions={"domain": {"force": [0, fy]}}, **keys)
    assert np.sum(list(run["forces"].values()), axis=0) == pytest.approx([fx, fy], abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (box(left={"flow_rate": 1}), "net inflow is 1"),
        (box(left={"flow_rate": "y"}, right={"pressure": 0}), "cannot depend on x"),
        (
            box(left={"pressure": 1}, right={"pressure": 0}, top={"slip": True}, bottom={"slip": True}),
            "rigid body",
        ),
        (box(top={"velocity": ["1 / x", 0]}), "must be finite"),
        (box(top={"velocity": [1, 0]}) | {"n": 1}, "too coarse"),
    ],
)
def test_a_case_without_a_unique_solution_is_refused(keys, message):
    with pytest.raises(CaseError, match=message):
        quantities("stokes", **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"solver": "direct", "blocks": "exact"}, "iterative solvers"),
        ({"manufactured": True}, "needs the table"),
        ({"degree": 1}, "degree"),
        ({"regions": {"a": {"type": "porous", "K": 1}}}, "darcy_stokes"),
    ],
)
def test_keys_that_cannot_apply_are_refused(keys, message):
    with pytest.raises(CaseError, match=message):
        load_case("stokes", **keys)


def test_the_viscosity_follows_the_flag_that_is_given(tmp_path):
    assert load_case("navier_stokes", "cylinder").viscosity == pytest.approx(1e-3)
    assert load_case("navier_stokes", "cylinder", mu=0.5).viscosity == 0.5
    assert load_case("stokes", "manufactured", Re=4).viscosity == 0.25
    (both := tmp_path / "both.toml").write_text('geometry = "box"\nmu = 1\nRe = 10\n')
    with pytest.raises(CaseError, match="both set the viscosity"):
        load_case("stokes", both)

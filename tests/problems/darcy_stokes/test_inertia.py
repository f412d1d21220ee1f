"""Steady flow with inertia, Brinkman regions, form drag, solids and revolution."""

import logging
import math

import numpy as np
import pytest
from pydantic import ValidationError

from problems import CaseError
from solvers import ConvergenceError
from tests.problems.darcy_stokes.support import (
    DRIVEN,
    FLUID,
    block,
    brinkman,
    plug,
    porous,
    solve,
    solve_box,
    solve_keys,
)
from tests.support import on_ranks, rate

SOLVERS = ("multilevel", "direct")
SLIP = {side: {"slip": True} for side in ("top", "bottom")}


def exactly(value, tolerance=1e-6):
    return pytest.approx(value, rel=tolerance, abs=0)


def cylinder(**keys):
    inflow = {"velocity": ["1.2 * y * (0.41 - y) / 0.41^2", 0]}
    return solve_keys(
        geometry="cylinder", mu=1e-3, rho=1, regions={"fluid": FLUID},
        boundaries={"inlet": inflow, "outlet": {"pressure": 0}},
        probes={"a": (0.15, 0.2), "b": (0.25, 0.2)}, **keys,
    ).quantities  # fmt: skip


def test_the_steady_cylinder_of_schaefer_and_turek():
    found = cylinder(solver="direct")
    drag, lift = (500 * force for force in found["forces"]["cylinder"])
    assert drag == exactly(5.579535, 1e-4)
    assert lift == exactly(0.010619, 5e-3)
    assert found["probes"]["a"]["pressure"] - found["probes"]["b"]["pressure"] == exactly(0.117520, 1e-3)


def test_multilevel_on_two_ranks_gives_the_forces_of_direct():
    expected, found = cylinder(n=12, solver="direct"), on_ranks(2, cylinder, n=12, solver="multilevel")
    for name, force in expected["forces"].items():
        assert found["forces"][name] == pytest.approx(force, abs=1e-8)
    assert found["wall_shear"]["cylinder"] == exactly(expected["wall_shear"]["cylinder"])


@pytest.mark.parametrize("solver", SOLVERS)
def test_poiseuille_flow_between_two_pressures_and_what_is_read_off_it(solver):
    boundaries = {"left": {"pressure": 1e5 + 4.8}, "right": {"pressure": 1e5}}
    found = solve_box(
        lambda x: 0,
        {"water": FLUID},
        boundaries,
        size=(4, 1),
        n=4,
        scale=1e-3,
        mu=1e-3,
        rho=1000,
        solver=solver,
    ).quantities
    assert found["flux"]["right"] == exactly(1e-4)
    assert found["reynolds_number"] == exactly(100, 0.05)
    assert found["mean_pressure"]["top"] - 1e5 == exactly(2.4)
    assert found["mean_pressure"]["left"] - 1e5 == exactly(4.8)
    assert found["wall_shear"]["top"] == exactly({"mean": 0.6, "max": 0.6})
    assert found["forces"]["top"] == exactly([0.6 * 4e-3, (1e5 + 2.4) * 4e-3])


@pytest.mark.parametrize(
    ("reynolds", "gradient", "centre"), [(1, 134.50336, 1.268347), (1000, 2732.134, 1.037930)]
)
def test_a_brinkman_duct_with_form_drag(reynolds, gradient, centre):
    """The references solve the equation across the duct."""
    foam = brinkman(1e-2, porosity=0.7, forchheimer="1.75 / sqrt(150 * 0.7^3)")
    boundaries = {"left": {"pressure": gradient / 32}, "right": {"pressure": 0}, "top": {"slip": True}}
    keys = {"size": (1 / 32, 0.5), "n": 256, "rho": reynolds, "probes": {"centre": (1 / 64, 0.5)}}
    found = solve_box(lambda x: 0, {"foam": foam}, boundaries, **keys).quantities
    assert found["flux"]["right"] == exactly(0.5, 1e-4)
    assert found["probes"]["centre"]["velocity"][0] == exactly(centre, 1e-4)


def test_a_flow_rate_enters_a_brinkman_duct_developed():
    boundaries, s = {"left": {"flow_rate": 1}, "right": {"pressure": 0}}, math.sqrt(0.7 / 1e-2) / 2
    found = solve_box(lambda x: 0, {"foam": brinkman(1e-2, porosity=0.7)}, boundaries, n=24).quantities
    gradient = 100 / (1 - math.tanh(s) / s)
    assert found["mean_pressure"]["left"] == exactly(gradient, 1e-4)
    assert found["forces"]["foam"][0] == exactly(100)


@pytest.mark.parametrize("solver", SOLVERS)
def test_form_drag_in_darcy_material(solver):
    regions = {"water": FLUID, "bed": porous(1e-8, forchheimer=0.5)}
    boundaries = {"left": {"pressure": 0.5e-2 * (1e5 * 0.5 + 5e6 * 0.25)}, "right": {"pressure": 0}} | SLIP
    found = solve_box(
        lambda x: plug(100 * x),
        regions,
        boundaries,
        scale=1e-2,
        mu=1e-3,
        rho=1000,
        inertia=False,
        solver=solver,
    ).quantities
    assert found["flux"]["right"] == exactly(0.5e-2)
    assert found["forces"]["bed"][0] == exactly(boundaries["left"]["pressure"] * 1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("material", [porous, brinkman])
def test_a_tight_plug_keeps_its_accuracy_with_inertia(material, solver):
    boundaries = {"left": {"pressure": 1e7}, "right": {"pressure": 0}} | SLIP
    keys = {"rho": 1000, "mu": 1e-3, "solver": solver, "probes": {"p": (0.1, 0.4)}}
    found = solve_box(plug, {"water": FLUID, "plug": material(1e-20)}, boundaries, **keys).quantities
    assert found["flux"]["right"] == exactly(2e-10)
    assert found["probes"]["p"]["velocity"] == pytest.approx([2e-10, 0], abs=2e-16)


@pytest.mark.parametrize(("suction", "k"), [(-1, -5.330313), (1, -0.704569)])
def test_bermans_channel(suction, k):
    """Half of it. The references solve Berman's equation."""
    boundaries = {"right": {"pressure": 0}, "top": {"velocity": (0, suction)}}
    boundaries |= {side: {"slip": True} for side in ("left", "bottom")}
    probes = {"a": (1, 0.3), "b": (2, 0.3)}
    keys = {"size": (8, 1), "n": 8, "rho": 1, "degree": 2, "probes": probes}
    a, b = solve_box(lambda x: 0, {"water": FLUID}, boundaries, **keys).quantities["probes"].values()
    assert b["pressure"] - a["pressure"] == exactly(k * -suction * 1.5, 1e-4)


def orders(sizes, layout, regions, exact, **keys):
    runs = [
        solve_box(
            layout, regions, {}, n=n, exact=exact, manufactured=True, solver="direct", **keys
        ).quantities["errors"]
        for n in sizes
    ]
    return {name: rate(1 / np.array(sizes), [run[name] for run in runs]) for name in runs[0]}


def test_full_order_across_a_brinkman_interface():
    """At y = 1/2 there is no shear, and the pressure jumps as the viscous normal stress does."""
    u = ["cos(x) * cos(y - 0.5)", "sin(x) * sin(y - 0.5)"]
    exact = {
        "fluid": {"velocity": u, "pressure": "cos(x + y) + 2 * mu * sin(x)"},
        "brinkman": {"velocity": u, "pressure": "cos(x + y) + 2 * mu / 0.5 * sin(x)"},
    }
    regions = {"water": FLUID, "foam": brinkman(0.1, porosity=0.5, forchheimer=0.3)}
    found = orders((4, 8), lambda x: x[1] < 0.5, regions, exact, rho=3, mu=0.2)
    assert len(found) == 4
    assert min(found.values()) > 1.9


def test_full_order_on_the_axis():
    u = ["2 * sin(x) * cos(y^2)", "-cos(x) * sin(y^2) / max(y, 1e-30)"]
    exact = {"fluid": {"velocity": u, "pressure": "cos(x) * cos(y)"}}
    assert min(orders((8, 16), lambda x: 0, {"water": FLUID}, exact, rho=2, axisymmetric=True).values()) > 1.9


@pytest.mark.parametrize("solver", SOLVERS)
def test_hagen_poiseuille_flow(solver):
    boundaries, R, L, Q = {"left": {"flow_rate": 1e-8}, "right": {"pressure": 0}}, 1e-4, 3e-4, 1e-8
    keys = {
        "size": (3, 1),
        "n": 4,
        "scale": R,
        "mu": 1e-3,
        "rho": 1000,
        "axisymmetric": True,
        "solver": solver,
    }
    result = solve_box(lambda x: 0, {"water": FLUID}, boundaries, **keys)
    drop = 8e-3 * L * Q / (math.pi * R**4)
    assert result.quantities["mean_pressure"]["left"] == exactly(drop)
    assert result.quantities["flux"]["right"] == exactly(Q)
    assert result.quantities["forces"]["top"] == exactly([drop * math.pi * R**2, 0])
    assert result.quantities["reynolds_number"] == exactly(1e6 * 2 * Q / (math.pi * R), 0.05)
    assert result.boundaries["bottom"] == "the axis"


@pytest.mark.parametrize("solver", SOLVERS)
def test_radial_flow_through_the_tight_wall_of_a_fibre(solver):
    boundaries = {"in": {"where": "x == 0 and y < 1e-4", "pressure": 1e6}, "top": {"pressure": 0}}
    keys = {"size": (4, 2), "scale": 1e-4, "mu": 1e-3, "axisymmetric": True, "solver": solver}
    found = solve_box(
        lambda x: x[1] > 1e-4, {"lumen": FLUID, "wall": porous(1e-21)}, boundaries, **keys
    ).quantities
    expected = 2 * math.pi * 4e-4 * 1e-21 * 1e6 / (1e-3 * math.log(2))
    assert [found["flux"]["top"], -found["flux"]["in"]] == exactly([expected] * 2, 1e-5)


def test_a_solid_is_a_wall_under_its_name():
    found = solve_box(lambda x: x[1] > 0.5, {"water": FLUID, "rib": {"type": "solid"}}, DRIVEN).quantities
    assert found["flux"]["right"] == exactly(0.5**3 / 12)
    assert found["forces"]["rib"] == exactly([0.25, 0.5])
    assert found["wall_shear"]["rib"]["max"] == exactly(0.25)


def test_shear_and_force_on_a_porous_bed():
    found = solve_box(lambda x: x[1] < 0.5, {"water": FLUID, "bed": porous(1e-2)}, DRIVEN).quantities
    shear = 0.25 * 5 / (1 + 5)
    assert found["wall_shear"]["bed"]["mean"] == exactly(shear)
    assert found["forces"]["bed"][0] == exactly(0.5 + shear)


def test_leaving_out_inertia_that_matters_gets_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        solve_box(block, {"water": FLUID, "rock": porous(1e-4)}, DRIVEN, rho=1, inertia=False)
        assert not caplog.records
        solve_box(block, {"water": FLUID, "rock": porous(1e-4)}, DRIVEN, rho=1e5, inertia=False)
    assert "inertia matters" in caplog.text


def test_a_flow_without_a_steady_state_says_how_far_it_came():
    with pytest.raises(ConvergenceError, match=r"Continuation came to .* Reynolds number of .*\[time\]"):
        solve_box(
            lambda x: 0,
            {"water": FLUID},
            {"top": {"velocity": (1, 0)}},
            rho=1e9,
            solver="direct",
            max_newton_steps=20,
        )


def test_a_negative_radius_is_refused():
    with pytest.raises(CaseError, match="negative radius"):
        solve("channel", n=2, axisymmetric=True)


@pytest.mark.parametrize(
    ("region", "keys", "message"),
    [
        (brinkman(1, porosity=1.2), {}, "at most 1"),
        (brinkman(1, porosity="2 * mu"), {}, "at most 1, but is 2"),
        (brinkman(1, porosity="x"), {}, "must be one number"),
        (brinkman(1, mu_eff=-1), {}, "mu_eff must be positive"),
        (porous(1, porosity=0.5), {}, "has no 'porosity'"),
        (porous(1, forchheimer=0.1), {}, "needs the fluid's density"),
        (porous(1, forchheimer=-1), {"rho": 1}, "at least 0"),
        (porous(1), {"inertia": True}, "needs the fluid's density"),
        (porous(1), {"axisymmetric": True, "dim": 3, "n": 4}, "needs a 2D mesh"),
        (porous(1), {"axisymmetric": True, "rho": 1, "gravity": (0, -1)}, "along the axis"),
        (porous(1), {"rho": 1, "solver": "block_diagonal"}, "has no inertia"),
        (porous("1 + t"), {"time": {"end": 1}}, "cannot depend on t"),
    ],
)
def test_nonsense_is_refused(region, keys, message):
    with pytest.raises((CaseError, ValidationError), match=message):
        solve_box(block, {"water": FLUID, "rock": region}, {}, **keys)

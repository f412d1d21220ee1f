"""Membranes as surfaces."""

import math
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem
from pydantic import ValidationError

from problems import CaseError, Context
from problems.darcy_stokes.flow import Flow
from problems.darcy_stokes.settings import CaseSettings
from tests.problems.darcy_stokes.support import DRIVEN, FLUID, brinkman, porous, solve_box, solve_keys
from tests.support import on_ranks, quantities, rate

SOLVERS = ("multilevel", "direct")
SLIP = {side: {"slip": True} for side in ("top", "bottom")}
WATER = {"water": FLUID}


def exactly(value, tolerance=1e-6):
    return pytest.approx(value, rel=tolerance, abs=0)


def series(permeance, solver):
    """Water, a membrane, water, a membrane on a support, a membrane in the support, and one behind it."""
    regions = WATER | {"support": porous(1e-13)}
    places = {"a": "x == 0.25e-3", "b": "x == 0.5e-3", "c": "x == 0.75e-3"}
    membranes = {name: {"where": where, "permeance": permeance} for name, where in places.items()}
    membranes["right"] = {"permeance": permeance, "pressure": 1e5}
    keys = {"scale": 1e-3, "mu": 1e-3, "solver": solver, "probes": {"gap": (0.4e-3, 0.4e-3)}}
    boundaries = {"left": {"pressure": 6.1e6}} | SLIP
    return solve_box(lambda x: x[0] > 0.5e-3, regions, boundaries, membranes=membranes, **keys).quantities


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("permeance", [1e-22, 3e-12, 1e3])
def test_membranes_in_series(permeance, solver):
    found, speed = series(permeance, solver), 6e6 / (4 / permeance + 5e6)
    assert [found["flux"][name] for name in ("a", "b", "c", "right")] == exactly([speed * 1e-3] * 4)
    assert found["probes"]["gap"]["pressure"] == exactly(6.1e6 - speed / permeance)
    assert found["probes"]["gap"]["velocity"] == pytest.approx([speed, 0], abs=1e-6 * speed)


def test_membranes_on_three_ranks():
    found, expected = on_ranks(3, series, 3e-12, "multilevel"), series(3e-12, "direct")
    assert found["flux"] == exactly(expected["flux"])
    assert found["mean_pressure"] == exactly(expected["mean_pressure"])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_permeance_of_zero_is_a_thin_wall(solver):
    wall = {"wall": {"where": "y == 0.5", "permeance": 0}}
    found = solve_box(lambda x: 0, WATER, DRIVEN, membranes=wall, solver=solver).quantities
    assert found["flux"]["right"] == exactly(2 * 0.5**3 / 12)
    assert found["flux"]["wall"] == 0
    assert found["wall_shear"]["wall"]["mean"] == exactly(0.25)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_tight_membrane_beside_a_fast_feed(solver):
    boundaries = {"left": {"pressure": 6e6 + 4.8}, "right": {"pressure": 6e6}}
    keys = {"size": (4, 1), "n": 4, "scale": 1e-3, "mu": 1e-3, "rho": 1000, "solver": solver}
    skin = {"bottom": {"permeance": 1e-18, "pressure": 0}}
    found = solve_box(lambda x: 0, WATER, boundaries, membranes=skin, **keys).quantities
    assert found["flux"]["bottom"] == exactly(1e-18 * (6e6 + 2.4) * 4e-3, 1e-7)
    assert found["flux"]["right"] == exactly(1e-4)


def test_a_slender_tilted_cell_on_two_ranks():
    case = Path(__file__).parent / "devices" / "tilted_cell.toml"
    found = on_ranks(2, quantities, "darcy_stokes", case, solver="multilevel")
    assert found["flux"]["out"] == exactly(0.5e-3**3 / 12e-3 * 1000 / 0.06)
    assert [found["flux"]["skin"], found["flux"]["drain"]] == exactly([1e-19 * (5.9e6 + 500) * 0.06] * 2)
    assert found["iterations"] <= 80


def test_a_membrane_is_the_limit_of_a_meshed_one():
    def flux(n, meshed):
        def inside(x):
            return meshed & (x[0] > 0.5) & (x[0] < 0.5 + 1 / n)

        skin = {} if meshed else {"skin": {"where": "x == 0.5", "permeance": 1e-2}}
        regions = WATER | ({"skin": porous([1e-2 / n, 1e-12])} if meshed else {})
        return solve_box(inside, regions, DRIVEN, n=n, membranes=skin, solver="direct").quantities["flux"][
            "right"
        ]

    sizes = (8, 16, 32)
    assert rate(1 / np.array(sizes), [abs(flux(n, True) - flux(n, False)) for n in sizes]) > 0.9


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_open_ended_membrane_passes_in_proportion_to_its_permeance(solver):
    def flux(permeance):
        skin = {"skin": {"where": "x == 0.5 and y < 0.5", "permeance": permeance}}
        return solve_box(lambda x: 0, WATER, DRIVEN, membranes=skin, solver=solver).quantities["flux"]

    loose, tight, wall = map(flux, (1e-9, 1e-18, 0))
    assert tight["skin"] == exactly(1e-9 * loose["skin"])
    assert tight["right"] == exactly(wall["right"])


def test_a_curved_membrane_around_an_axis(tmp_path):
    """A sphere's worth of radial flow, through a shell of radius 2."""
    path = tmp_path / "shells.geo"
    path.write_text(
        "Point(9) = {0, 0, 0};\n"
        "For i In {1:3}\nPoint(i) = {i, 0, 0}; Point(i + 3) = {0, i, 0}; Circle(i) = {i, 9, i + 3};\nEndFor\n"
        "For i In {1:2}\nLine(10 + i) = {i, i + 1}; Line(20 + i) = {i + 3, i + 4};\n"
        "Curve Loop(i) = {10 + i, i + 1, -20 - i, -i}; Plane Surface(i) = {i};\nEndFor\n"
        'Physical Surface("water") = {1, 2}; Physical Curve("skin") = {2};\n'
        'Physical Curve("mirror") = {21, 22};\n'
        'Physical Curve("inlet") = {1}; Physical Curve("outlet") = {3};\n'
        "Mesh.MeshSizeMax = 0.25; Mesh.ElementOrder = 2;\n"
    )
    boundaries = {"inlet": {"pressure": 1e6}, "outlet": {"pressure": 0}, "mirror": {"slip": True}}
    skin = {"skin": {"permeance": 1e-15}}
    flux = solve_keys(
        mesh=path, regions=WATER, boundaries=boundaries, membranes=skin, axisymmetric=True
    ).quantities["flux"]
    assert [flux["skin"], flux["outlet"]] == exactly([1e-9 * 2 * math.pi * 4] * 2, 1e-5)


def test_osmosis_reverses_the_flow():
    skin = {"right": {"permeance": 2e-12, "pressure": 0}}
    boundaries = {"left": {"pressure": 2e6}} | SLIP
    flow = Flow(
        CaseSettings(geometry="box", n=4, regions={"1": FLUID}, boundaries=boundaries, membranes=skin),
        Context(),
    )
    salty, fresh = (fem.Function(fem.functionspace(flow.domain.mesh, ("DG", 1))) for _ in range(2))
    salty.x.array[:], fresh.x.array[:] = 2.8e6, 0.1e6
    flow.solve()
    flow.set_osmotic_pressure(salty, behind=fresh)
    flow.solve()
    assert flow.result().quantities["flux"]["right"] == exactly(2e-12 * (2e6 - 2.7e6))


@pytest.mark.parametrize(
    ("membranes", "message"),
    [
        ({"foam": {"permeance": 1}}, "is a group of cells"),
        ({"tpo": {"permeance": 1}}, "no group of facets 'tpo'"),
        ({"top": {"permeance": -1, "pressure": 0}}, "must not be negative"),
        ({"top": {"permeance": "-mu", "pressure": 0}}, "must not be negative"),
        ({"top": {"permeance": 1}}, "Give the 'pressure' behind it"),
        ({"left": {"permeance": 1, "pressure": 0}}, "both as a boundary and as a membrane"),
        ({"a": {"where": "y == 0.5", "permeance": 1, "pressure": 0}}, "Remove 'pressure'"),
        (
            {"a": {"where": "x == 0.25", "permeance": 0}, "b": {"where": "x == 0.75", "permeance": 0}},
            "sealed off",
        ),
    ],
)
def test_bad_membranes(membranes, message):
    with pytest.raises((CaseError, ValidationError), match=message):
        solve_box(lambda x: 0, {"foam": brinkman(1)}, DRIVEN, membranes=membranes)

"""Cases that cannot be solved as written are refused, with their cause."""

import logging

import pytest
from pydantic import ValidationError

from app import load_case
from meshes import MeshError
from problems import CaseError
from solvers import ConvergenceError
from tests.problems.darcy_stokes.support import DRIVEN, FLUID, block, porous, solve, solve_box

SLIP = {side: {"slip": True} for side in ("top", "bottom")}


@pytest.mark.parametrize(
    ("K", "message"),
    [
        (-1, "must be positive"),
        ([1, 0], "must be positive"),
        ("x - 0.5", r"regions.rock.K must be positive, but is .* at"),
        ([1, 2, 3], "a list of 2"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([[2, 1], [0, 2]], "symmetric"),
        (None, "has no permeability"),
    ],
)
def test_bad_permeability(K, message):
    with pytest.raises((CaseError, ValidationError), match=message):
        solve_box(block, {"water": FLUID, "rock": porous(K)}, DRIVEN)


@pytest.mark.parametrize(
    ("layout", "boundaries", "keys", "message"),
    [
        (lambda x: x[1] < 0.5, {"left": {"traction": (1, 0)}}, {}, "no stress vector"),
        (block, {"left": {"flow_rate": 1}}, {}, "net inflow is 1"),
        (lambda x: x[1] < 0.5, DRIVEN | SLIP, {"alpha": 0}, "rigid body"),
    ],
)
def test_bad_boundaries(layout, boundaries, keys, message):
    with pytest.raises(CaseError, match=message):
        solve_box(layout, {"water": FLUID, "rock": porous(1)}, boundaries, **keys)


def test_one_layer_of_fluid_that_can_slide_is_refused_though_another_is_held():
    regions, layout = {"water": FLUID, "rock": porous(1)}, lambda x: abs(x[1] - 0.5) < 0.25
    with pytest.raises(CaseError, match="in one of its 2 separate pieces"):
        solve_box(layout, regions, DRIVEN | {"top": {"slip": True}}, alpha=0)
    assert solve_box(layout, regions, DRIVEN, alpha=0).solver.converged


def test_every_region_needs_a_type():
    with pytest.raises(CaseError, match="what fills the region 'porous'"):
        solve(n=4, regions={"fluid": FLUID}, K=None)


def test_misspelt_region():
    with pytest.raises(MeshError, match="Did you mean 'porous'"):
        solve(n=4, regions={"fluid": FLUID, "porus": porous(1)})


def test_one_region_listed_twice_with_other_data():
    with pytest.raises(CaseError, match="overlap"):
        solve(n=4, regions={"fluid": FLUID, "porous": porous(1), "POROUS": porous(2)})


@pytest.mark.parametrize(("solver", "limit"), [("auto", 1), ("multilevel", 2), ("block_diagonal", 2)])
def test_the_iteration_limit_is_kept(solver, limit):
    with pytest.raises(ConvergenceError, match=f"did not converge in {limit} iterations"):
        solve(n=4, solver=solver, max_iterations=limit, rtol=1e-12)


def test_a_case_that_nothing_drives_gets_a_warning(caplog):
    with caplog.at_level(logging.WARNING):
        result = solve_box(block, {"water": FLUID, "rock": porous(1)}, {})
    assert not result.velocity.x.array.any()
    assert "Nothing drives" in caplog.text


def test_the_flag_K_replaces_the_regions_values_unless_they_use_it():
    regions = load_case("darcy_stokes", "filter", K=3e-9).regions
    assert [region.K for region in regions.values()] == [None] * 3
    assert (
        load_case("darcy_stokes", K=2, **{"regions.porous.K": ["K", "K / 10"]}).regions["porous"].K[0] == "K"
    )

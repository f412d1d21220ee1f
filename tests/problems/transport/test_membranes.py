"""A solute that is faint beside its neighbour, or beside its own background, is as accurate as the rest."""

import math

import numpy as np
import pytest

from solvers import ConvergenceError
from tests.problems.transport.devices import ACROSS, NU, WIDTH, two_membranes, write_stack
from tests.support import on_ranks, quantities, solve_case

SOLVERS = ("direct", "multigrid")
DEAD_END = """
mesh = "stack.geo"
mu = 1e-3
K = 1e-21
regions.feed.type = "fluid"
regions.gap.type = "fluid"
regions.permeate.type = "fluid"
regions.first.type = "porous"
regions.second.type = "porous"
boundaries.feed_in.pressure = 1001
boundaries.feed_out.pressure = 1000
boundaries.permeate_out.pressure = 0
"""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return write_stack(tmp_path_factory.mktemp("stack"))


def along(speed):
    return [speed * ACROSS[1], -speed * ACROSS[0]]


def probe(result, name):
    return result["probes"][name]["concentration"]


def errors_in_series(stack, draws):
    """Of the flux at either end, and of the concentration in the gap."""
    errors = []
    for contrast, low, high, keys in draws:
        case, flux, gap = two_membranes(contrast, low, high)
        result = quantities("transport", stack, **case | keys)
        found = result["flux"]["bottom"], -result["flux"]["top"]
        errors += [*(np.array(found) / flux - 1), (probe(result, "gap") - gap) / (high - low)]
    return np.abs(errors).max()


def test_membranes_in_series_under_any_background(stack, caplog):
    rng = np.random.default_rng(0)
    schemes = [{}, {"stabilisation": "limiter"}, {"degree": 2}]
    draws = [
        (10 ** -rng.uniform(9, 13), low, low + 10 ** rng.uniform(-3, 0), scheme | {"solver": solver})
        for low in (0.0, 1e6)
        for scheme in schemes
        for solver in SOLVERS
    ]
    draws.append((1e-9, 300.0, 300.01, {"solver": "oras"}))
    assert errors_in_series(stack, draws) < 1e-5
    assert on_ranks(2, errors_in_series, stack, draws[::3]) < 1e-5
    assert not caplog.text


@pytest.mark.parametrize("solver", SOLVERS)
def test_nothing_passes_a_membrane_with_no_way_out_behind_it(stack, solver):
    keys = two_membranes(1e-12)[0] | {"boundaries": {"top": {"value": 3}}}
    result = quantities("transport", stack, **keys, solver=solver)
    assert (result["minimum"], result["maximum"]) == pytest.approx((3, 3), rel=1e-12)


def test_a_contrast_beyond_rounding_is_refused_with_the_place(stack):
    with pytest.raises(ConvergenceError, match=r"cannot balance the solute in the compartment around \("):
        quantities("transport", stack, **two_membranes(1e-22)[0])


@pytest.mark.parametrize("stabilisation", ["supg", "limiter"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sweep_carries_off_what_the_membranes_pass(stack, solver, stabilisation):
    keys, flux, gap = two_membranes(1e-12)
    keys["regions"]["feed"]["velocity"], keys["regions"]["permeate"]["velocity"] = along(1e-2), along(1e-3)
    keys["boundaries"] = {"feed_in": {"inflow": 1}, "permeate_in": {"inflow": 0}}
    result = quantities("transport", stack, **keys, solver=solver, stabilisation=stabilisation)
    assert (result["flux"]["permeate_out"] / flux, probe(result, "gap")) == pytest.approx((1, gap), rel=1e-5)


@pytest.mark.parametrize(("stabilisation", "error"), [("supg", 2e-4), ("limiter", 2e-2)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_diffusion_cell_fills_exponentially(stack, solver, stabilisation, error):
    """A trace crosses one membrane, which stores nothing, into a receiver 2.2 mm deep."""
    level, trace, nu = 1e6, 2**-10, 1e-12 * NU
    initial = f"{level} + {trace} * ({ACROSS[0]} * x + {ACROSS[1]} * y > 2.399e-3)"
    result = quantities(
        "transport",
        stack,
        regions={"first": {"nu": nu, "porosity": 1e-9}},
        boundaries={"top": {"value": level + trace}},
        time={"end": 2.2e-3 * 2e-4 / nu, "steps": 20, "initial": initial},
        solver=solver,
        stabilisation=stabilisation,
    )
    filled = -math.expm1(-1) * trace * 2.2e-3 * WIDTH
    assert result["cumulative"]["stored"] / filled == pytest.approx(1, abs=error)
    assert result["cumulative"]["flux"]["top"] / result["cumulative"]["stored"] == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("stabilisation", ["supg", "limiter"])
def test_what_a_reaction_leaves_at_the_outlet_does_not_depend_on_the_solver(stack, stabilisation):
    keys = {
        "velocity": [-1e-6 * a for a in ACROSS],
        "regions": {"gap": {"c0": 0.5}},
        "boundaries": {"top": {"inflow": 1}},
        "refine": 2,
        "stabilisation": stabilisation,
    }
    exact, found = (quantities("transport", stack, **keys, solver=solver)["flux"] for solver in SOLVERS)
    assert 0 < exact["bottom"] / -exact["top"] < 1e-10
    assert found["bottom"] / exact["bottom"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("time", [None, {"end": 1, "steps": 5}])
def test_a_background_changes_nothing_in_a_flow_that_quadrature_misses(time):
    def excess(level):
        result = quantities(
            "transport",
            geometry="box",
            n=16,
            nu=1e-2,
            c0=0,
            source=0,
            velocity=["sin(pi*x) * cos(pi*y)", "-cos(pi*x) * sin(pi*y)"],
            boundary_value=None,
            boundaries={"left": {"value": level + 1}, "right": {"value": level}},
            probes={"p": [0.3, 0.4]},
            time=time and time | {"initial": level},
        )
        return probe(result, "p") - level, result["flux"]["left"]

    assert excess(1e9) == pytest.approx(excess(0), rel=1e-5, abs=1e-5)


def test_the_permeate_of_a_computed_flow_has_its_solute_and_its_curve(stack, caplog):
    (stack.parent / "flow.toml").write_text(DEAD_END)
    case = stack.parent / "coupled.toml"
    case.write_text('flow = "flow.toml"\nnu = 1e-9\nboundaries.feed_in.inflow = 2\n')
    regions = {name: {"nu": 1e-19} for name in ("first", "second")}
    for solver in SOLVERS:
        result = quantities("transport", case, regions=regions, solver=solver)
        water = result["flow"]["flux"]
        assert water["permeate_out"] < 1e-9 * water["feed_out"]
        assert result["flux"]["permeate_out"] / water["permeate_out"] == pytest.approx(2, rel=1e-5)
        assert (result["minimum"], result["maximum"]) == pytest.approx((2, 2), rel=1e-6)

    # A reaction in the well-stirred permeate takes half.
    regions["permeate"] = {"c0": water["permeate_out"] / (1e-3 * WIDTH), "nu": 1e-3}
    regions["second"] = {"nu": 1e-25}
    result = quantities("transport", case, regions=regions, stabilisation="supg", degree=1)
    assert result["flux"]["permeate_out"] / result["reaction"] == pytest.approx(1, rel=1e-5)

    result = solve_case("transport", case, regions=regions, time={"end": 1e-3, "steps": 2, "initial": 2})
    assert result.curves["breakthrough"]["permeate_out"] == pytest.approx([2, 2, 2])
    assert not caplog.text


def test_an_open_inflow_is_warned_of_behind_a_membrane(stack, caplog):
    keys = two_membranes(1e-9)[0]
    keys["regions"]["feed"]["velocity"], keys["regions"]["permeate"]["velocity"] = along(1e-2), along(1e-8)
    solve_case("transport", stack, **keys | {"boundaries": {"feed_in": {"inflow": 1}}})
    assert "Fluid enters through a boundary" in caplog.text


def test_a_membrane_in_an_expression_is_read_inside_the_tetrahedra():
    """Its faces lie on those of the cells, so a quadrature point on a face could be in either material."""
    keys = {"geometry": "box", "dim": 3, "n": 4, "degree": 2, "velocity": None, "c0": 0, "source": 0}
    result = quantities(
        "transport",
        **keys,
        nu="where(abs(x - 0.5) < 0.25, 1e-9, 1)",
        stabilisation="none",
        boundary_value=None,
        boundaries={"left": {"value": 1}, "right": {"value": 0}},
    )
    assert result["flux"]["right"] * (0.5e9 + 0.5) == pytest.approx(1, rel=1e-6)

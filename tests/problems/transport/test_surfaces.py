"""A concentration that jumps across a membrane, on a given velocity."""

import math

import numpy as np
import pytest

from problems import CaseError
from tests.problems.transport.layers import NU, polarisation, write_channels
from tests.support import on_ranks, quantities, rate, solve_case

TILT = 0.6


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(f'mesh = "channels.geo"\nnu = {NU}\n')
    return tmp_path / "case.toml"


@pytest.mark.parametrize(("permeance", "solver"), [(2e-8, "multigrid"), (1e-19, "direct")])
def test_a_counter_current_exchanger_has_its_effectiveness(case, permeance, solver):
    length, height, speed = 0.2, 5e-5, 4e-5
    write_channels(case.parent, length, [height, height], 60, 3, tilt=TILT)
    along = speed * np.array([math.cos(TILT), math.sin(TILT)])
    keys = {
        "regions": {"strip_0": {"velocity": list(along)}, "strip_1": {"velocity": list(-2 * along)}},
        "boundaries": {"left_0": {"inflow": 1}, "right_1": {"inflow": 0}},
        "membranes.skin.permeance": permeance,
        "solver": solver,
    }
    found = quantities("transport", case, **keys)
    gap = -math.expm1(-permeance * length / (speed * height) / 2)
    flux = found["flux"]
    assert flux["left_1"] / (speed * height) == pytest.approx(gap / (1 - (1 - gap) / 2), rel=1e-3, abs=0)
    assert flux["skin"] == pytest.approx(flux["left_1"], rel=1e-8, abs=0)
    assert found["membranes"]["skin"]["permeate"] is None and found["minimum"] > -1e-9


@pytest.mark.parametrize(
    ("diagonal", "rows", "growth"), [("Right", 16, 1.3), ("Left", 16, 1.3), ("Right", 12, 1.1)]
)
def test_the_limiter_does_not_smear_the_polarised_layer_and_coarse_cells_are_warned_of(
    case, diagonal, rows, growth, caplog
):
    write_channels(case.parent, 1e-2, [5e-4], 50, rows, growth, diagonal=diagonal)
    keys = {"boundaries": {"left_0": {"inflow": 1}, "top": {"inflow": 1}}, "membranes.skin.permeance": 0}
    found = quantities("transport", case, velocity=["600 * y", -1e-5], **keys)
    wall, exact = found["membranes"]["skin"], polarisation(600, 1e-5, 1e-2)
    resolved = [wall["mean"] - 1, wall["max"] - 1] == pytest.approx(np.subtract(exact, 1), rel=0.02)
    assert resolved == (rows == 16) == ("does not resolve" not in caplog.text)
    assert found["minimum"] > 1 - 1e-6 and wall["permeate"] == 0


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    path = tmp_path_factory.mktemp("block") / "block.toml"
    path.write_text('geometry = "box"\nnu = 1\nboundaries.left.value = 1\nboundaries.right.value = 0\n')
    return path


@pytest.mark.parametrize(("reach", "order"), [(1, 0.9), (0.75, 0.5)])
def test_a_meshed_membrane_tends_to_the_surface(block, reach, order):
    """An open end is singular, which lowers the order."""

    def flux(**keys):
        keys |= {"stabilisation": "limiter", "boundaries.left.value": "y"}
        return quantities("transport", block, n=64, **keys)["flux"]["right"]

    surface = flux(membranes={"skin": {"where": f"x == 0.5 and y < {reach}", "permeance": 0.5}})
    widths = np.array([8, 4, 2]) / 64
    layers = [{"skin": {"where": f"abs(x - 0.5) < {w / 2} and y < {reach}", "nu": 0.5 * w}} for w in widths]
    assert order < rate(widths, [abs(flux(regions=layer) - surface) for layer in layers]) < 1.2


@pytest.mark.parametrize("permeance", [1e-12, 1, 1e9])
def test_a_membrane_adds_its_resistance_whatever_its_permeance(block, permeance):
    found = quantities(
        "transport", block, n=8, membranes={"skin": {"where": "x == 0.5", "permeance": permeance}}
    )
    exact = 1 / (1 + 1 / permeance)
    assert [found["flux"][name] for name in ("skin", "right")] == pytest.approx(
        [exact, exact], rel=1e-5, abs=0
    )
    assert found["membranes"]["skin"]["mean"] == pytest.approx(1 - exact / 2)


def test_branches_in_space_on_two_ranks(block):
    """The first sheet spans the block. Behind it a tight one divides two streams with unequal exits."""
    membranes = {
        "first": {"where": "x == 0.25", "permeance": 2},
        "divider": {"where": "x > 0.25 and y == 0.5", "permeance": 0},
        "right": {"permeance": "1 + 3 * (y > 0.5)", "behind": 0.5},
    }
    keys = {"dim": 3, "n": 4, "membranes": membranes, "boundaries.right": None, "degree": 2}
    alone, shared = (
        quantities("transport", block, **keys),
        on_ranks(2, quantities, "transport", block, **keys),
    )
    assert (
        shared["flux"] == pytest.approx(alone["flux"], abs=1e-10) and shared["unknowns"] == alone["unknowns"]
    )
    assert alone["flux"]["first"] == pytest.approx(alone["flux"]["right"]) and alone["flux"]["divider"] == 0
    # Between the streams kept apart from the start, and mixed up to the first sheet.
    apart, mixed = 0.25 / 2.5 + 0.25 / 1.75, 0.5 / (0.25 + 1 / (0.5 / 2.25 + 0.5 / 1.5))
    assert 0.99 * apart < alone["flux"]["right"] < 1.03 * mixed


def test_two_chambers_even_out_in_time(block):
    keys = {
        "n": 8,
        "nu": 1e4,
        "boundaries": None,
        "membranes": {"skin": {"where": "x == 0.5", "permeance": 0.25}},
    }
    result = solve_case("transport", block, time={"end": 1, "steps": 100, "initial": "x < 0.5"}, **keys)
    assert result.quantities["membranes"]["skin"]["mean"] == pytest.approx((1 + math.exp(-1)) / 2, rel=2e-3)
    assert result.curves["breakthrough"]["domain mean"] == pytest.approx([0.5] * 101, rel=1e-9)
    _, fields = next(result.grids["solution"].frames())
    assert fields["concentration"].function_space.ufl_element().discontinuous


def test_a_sealed_chamber_has_no_level(block):
    membranes = {"skin": {"where": "x == 0.25 or x == 0.75", "permeance": 0}}
    with pytest.raises(CaseError, match="3 separate pieces or chambers behind membranes"):
        solve_case("transport", block, n=8, membranes=membranes)

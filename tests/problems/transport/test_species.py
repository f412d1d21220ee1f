"""Species that react, on a given velocity; dispersion; axisymmetry."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp

from problems import CaseError
from solvers import ConvergenceError
from tests.app.support import seamflow
from tests.support import on_ranks, quantities, rate, solve_case

PLACES = (0.0, 0.25, 0.5, 1.0)
KINETICS = "8 * A * B / (0.2 + A)"


@pytest.fixture(scope="module")
def tube(tmp_path_factory):
    """A strip of length 1 with 160 cells along it, and a flow from the left."""
    path = tmp_path_factory.mktemp("tube") / "tube.toml"
    probes = "".join(f"probes.p{i} = [{x}, 0.00625]\n" for i, x in enumerate(PLACES))
    path.write_text(f'geometry = "strip"\nsize = [1, 0.0125]\nn = 2\nvelocity = [1, 0]\nnu = 0.1\n{probes}')
    return path


def fed(inflow, source, **keys):
    return {"boundaries": {"left": {"inflow": inflow}}, "source": source, **keys}


def network(kinetics=KINETICS):
    return {"A": fed(1, f"-{kinetics}"), "B": fed(0.6, f"-{kinetics}"), "C": fed(0, kinetics)}


def profile(species):
    return [probe["concentration"] for probe in species["probes"].values()]


@pytest.fixture(scope="module")
def reference():
    def slopes(_, y):
        consumed = 8 * y[0] * y[1] / (0.2 + y[0])
        return np.vstack([y[3:], (y[3:] + np.outer([1, 1, -1], consumed)) / 0.1])

    def ends(left, right):
        return np.r_[left[:3] - 0.1 * left[3:] - (1, 0.6, 0), right[3:]]

    x = np.linspace(0, 1, 50)
    return solve_bvp(slopes, ends, x, np.outer([0.5, 0.1, 0.5, 0, 0, 0], x**0), tol=1e-7).sol(PLACES)[:3]


@pytest.mark.parametrize(
    ("ranks", "keys"), [(1, {}), (1, {"degree": 2, "solver": "multigrid"}), (2, {"solver": "multigrid"})]
)
def test_reactions_match_a_boundary_value_solve(tube, reference, ranks, keys):
    arguments = ("transport", tube)
    keys = keys | {"species": network()}
    found = (quantities(*arguments, **keys) if ranks == 1 else on_ranks(2, quantities, *arguments, **keys))[
        "species"
    ]
    assert np.array([profile(one) for one in found.values()]) == pytest.approx(reference, abs=3e-4)
    assert found["A"]["source"] == pytest.approx(-found["C"]["source"], rel=1e-9)
    for one in found.values():
        assert sum(one["flux"].values()) == pytest.approx(one["source"], rel=1e-8)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_very_fast_reaction_of_traces_uses_up_the_scarcer_partner(tube, solver):
    species = {"A": fed(1e-12, "-1e18 * A * B", nu=1e-6), "B": fed(3e-12, "-1e18 * A * B", nu=1e-6)}
    found = quantities("transport", tube, species=species, solver=solver, nu=None)["species"]
    assert profile(found["B"])[-1] == pytest.approx(2e-12, rel=1e-6, abs=0)
    assert 0 <= found["A"]["minimum"] <= profile(found["A"])[-1] < 1e-20


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        ("-2 * (A > 0)", lambda x: 1 - 2 * x),
        (-2, lambda x: 1 - 2 * x),
        ("-2 * A / (1e-7 + A)", lambda x: 1 - 2 * x),
        ("-4 * sqrt(A)", lambda x: max(1 - 2 * x, 0) ** 2),
    ],
)
def test_consumption_ends_where_nothing_is_left(tube, source, exact, caplog):
    found = quantities("transport", tube, species={"A": fed(1, source)}, nu=1e-4)["species"]["A"]
    assert profile(found)[1::2] == pytest.approx([max(exact(x), 0) for x in PLACES[1::2]], abs=2e-3)
    assert found["minimum"] >= 0 and found["source"] == pytest.approx(-0.0125, rel=1e-8)
    assert ("cut to what arrives" in caplog.text) == (source in (-2, "-2 * (A > 0)"))


def test_growth_reaches_its_stable_state(tube):
    found = quantities("transport", tube, species={"A": fed(0.01, "20 * A * (1 - A)")})["species"]["A"]
    assert found["minimum"] > 0.01 and profile(found)[-1] == pytest.approx(1, abs=1e-3)


def test_a_runaway_has_no_steady_state(tube):
    with pytest.raises(ConvergenceError, match="may have no steady state"):
        solve_case("transport", tube, species={"A": fed(1, "50 * exp(A)")}, max_iterations=40)


def test_reactions_are_of_second_order_in_time(tube):
    def slopes(t, y):
        return np.array([-1, -1, 1]) * (1 + t) * y[0] * y[1] / (0.2 + y[0])

    exact = solve_ivp(slopes, (0, 1), [1, 0.6, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    species = network("(1 + t) * A * B / (0.2 + A)")
    species["A"]["initial"], species["B"]["time"] = 1, {"initial": 0.6}
    errors = []
    for steps in (4, 8, 16):
        found = quantities(
            "transport", tube, species=species, velocity=[0, 0], time={"end": 1, "steps": steps}
        )
        errors.append(np.abs([profile(one)[1] for one in found["species"].values()] - exact).max())
    assert rate([4, 2, 1], errors) == pytest.approx(2, abs=0.15)


def test_a_front_with_a_fast_reaction_keeps_its_signs_and_its_proportions(tube, tmp_path):
    kinetics = "1e4 * A * B"
    species = {
        "A": fed("t < 0.2", f"-{kinetics}"),
        "B": fed(0, f"-{kinetics}", initial=1),
        "C": fed(0, kinetics),
    }
    result = solve_case(
        "transport", tube, species=species, nu=1e-3, time={"end": 0.3, "steps": 24, "frames": 2}
    )
    found = result.quantities["species"]
    made = found["C"]["cumulative"]["source"]
    assert made > 1e-4 and found["A"]["cumulative"]["source"] == pytest.approx(-made, rel=1e-7)
    assert all(
        one["minimum"] >= 0 and one["maximum"] < 1 + 1e-6 and one["mass_balance"] < 1e-8
        for one in found.values()
    )
    assert result.curves["breakthrough"]["B.right"][-1] == pytest.approx(1)


def test_dispersion_acts_along_and_across_the_flow_about_an_axis(tube):
    """u = exp(-x) (1 + y^2) in a flow of speed 2, so that the diffusivities are 0.3 and 0.14."""
    exact = "exp(-x) * (1 + y^2)"
    keys = {"size": [1, 1], "velocity": [2, 0], "dispersivity": [0.1, 0.02], "axisymmetric": True}
    keys |= {"source": "-exp(-x) * (2.3 * (1 + y^2) + 4 * 0.14)", "boundary_value": exact}
    runs = [quantities("transport", tube, n=n, exact={"concentration": exact}, **keys) for n in (8, 16)]
    assert rate([2, 1], [run["errors"]["concentration_L2"] for run in runs]) == pytest.approx(2, abs=0.15)
    assert runs[1]["flux"]["left"] == pytest.approx(-2.3 * 1.5 * math.pi, rel=2e-3)
    assert runs[1]["flux"]["bottom"] == 0 and runs[1]["mass_balance"] < 1e-10


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"species": {"oxygen": fed(1, "-oxgen")}},
            "species.oxygen: source uses the unknown name 'oxgen'.*'oxygen'",
        ),
        ({"species": {"A": fed(1, "log(A - 2)")}}, "species.A: source is infinite or NaN"),
        ({"species": {"A": fed(-1, "-A")}}, "cannot be negative"),
        ({"species": {"A": fed(1, 0)}, "nu": None}, "'A' has no diffusivity"),
        ({"species": {"A": fed(1, 0, initial=1)}}, r"Add a \[time\] table"),
        ({"species": {"exp": fed(1, 0)}}, "cannot be the name of a species"),
        ({"species": {"k": fed(1, 0)}, "parameters.k": 1}, "already means a parameter"),
        ({"species": {"A": fed(1, 0)}, "solver": "soras"}, "Schwarz"),
        ({"species": {"A": fed(1, 0)}, "osmotic_pressure": "A"}, "membranes of a computed flow"),
        ({"membranes.domain.permeance": 1}, "group of cells"),
        ({"membranes.tpo.permeance": 1}, "no group of facets.*'top'"),
        ({"membranes.top.permeance": -1}, "must not be negative"),
        ({"membranes.top.permeance": 1, "boundaries.top.value": 0}, "two conditions"),
        ({"dispersivity": [-1, 0]}, "must not be negative"),
        ({"axisymmetric": True, "dim": 3, "n": 1, "probes": None}, "needs a 2D mesh"),
    ],
)
def test_nonsense_is_refused(tube, keys, message):
    with pytest.raises(CaseError, match=message):
        solve_case("transport", tube, **keys)


def test_a_run_writes_each_species_and_can_be_checked_and_repeated(tube, tmp_path):
    case = tmp_path / "case.toml"
    tables = f'[species.{{0}}]\nboundaries.left.inflow = 1\nsource = "-{KINETICS}"\n'
    case.write_text(tube.read_text() + tables.format("A") + tables.format("B"))
    assert "A: " in seamflow("transport", "--case", case, "--check", "--out", tmp_path / "check").stdout
    assert seamflow("transport", "--case", case, "--out", tmp_path / "out", "--no-report").returncode == 0
    assert 'Name="B"' in (tmp_path / "out/solution.xdmf").read_text()
    stored = json.loads((tmp_path / "out/summary.json").read_text())["species"]["A"]["source"]
    assert quantities("transport", tmp_path / "out/summary.json")["species"]["A"]["source"] == pytest.approx(
        stored
    )

"""Whole solves: accuracy, the paper's counts, other solvers and other numbers of ranks."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app import load_case
from app.reproduce.hyper_power import TABLE_1
from problems import CaseError, Context
from problems.spline_stokes import recipes
from problems.spline_stokes.system import discretise
from problems.toolkit.fem.probes import Probes
from solvers import ConvergenceError
from tests.support import quantities, rate, run_app, solve_case

CONSTANT = {"mu": 1, "parameters.a": 0}


def solve(case=None, **keys):
    return quantities("spline_stokes", case, **keys)


def at_probes(result, field="velocity"):
    return np.array([probe[field] for probe in result["probes"].values()])


@pytest.mark.parametrize("keys", [{}, CONSTANT], ids=["varying", "constant"])
@pytest.mark.parametrize(
    ("dim", "degree", "sizes"), [(2, 2, (8, 16)), (2, 5, (8, 16)), (2, 8, (6, 12)), (3, 3, (4, 8))]
)
def test_manufactured_solution_converges_at_the_optimal_order(dim, degree, sizes, keys):
    runs = [solve("manufactured", dim=dim, degree=degree, n=n, rtol=1e-12, **keys) for n in sizes]
    for norm in ("velocity_L2", "pressure_L2"):
        assert rate(1 / np.array(sizes), [run["errors"][norm] for run in runs]) > degree - 0.1


@pytest.mark.parametrize(("n", "degree"), [(8, 2), (8, 4), (8, 6), (8, 8), (16, 4)])
def test_counts_of_table_1(n, degree):
    counts = [solve(n=n, degree=degree, penalty=15, updates=k)["iterations"] for k in range(5)]
    assert counts == pytest.approx(TABLE_1[n, degree][0], abs=3)


def test_every_solver_and_operator_finds_the_same_flow():
    case = {"n": 4, "degree": 3, "size": [1.5, 1, 0.8], "mu": 7, "probes": {"a": [0.3, 0.6, 0.7]}}
    reference = solve(**case, solver="schur_cg")
    for keys in (
        {"solver": "hyper_power"},
        {"operator": "quadrature"},
        {"updates": 2, "schur_approximation": "initial"},
        {"updates": 1, "schur_approximation": "exact"},
    ):
        other = solve(**case, **keys)
        for field in ("velocity", "pressure"):
            np.testing.assert_allclose(at_probes(other, field), at_probes(reference, field), rtol=1e-5)


@pytest.mark.parametrize("case", ["cavity", "stratified"])
def test_the_divergence_vanishes_at_every_point(case):
    """By differences of the velocity's values, which are exact for quadratics within a cell."""
    step = 1e-3
    centres = (np.random.default_rng(0).integers(0, 6, (8, 3)) + 0.3) / 6
    points = centres[:, None, None] + step * np.array([np.eye(3), -np.eye(3)])
    probes = {str(i): point for i, point in enumerate(points.reshape(-1, 3).tolist())}
    result = solve(case, n=6, degree=2, probes=probes)
    ahead, behind = at_probes(result).reshape(points.shape).swapaxes(0, 1)
    gradient = (ahead - behind) / (2 * step)
    assert abs(gradient).max() > 0.1
    assert abs(np.trace(gradient, axis1=1, axis2=2)).max() < 1e-11
    assert result["max_divergence"] < 1e-12


def test_the_cavity_agrees_with_the_stokes_command():
    probes = {"a": [0.5, 0.5], "b": [0.25, 0.75], "c": [0.8, 0.3]}
    lid = {"top": {"velocity": ["16 * x^2 * (1 - x)^2", 0]}}
    for keys, tolerance in (({}, 2e-3), ({"boundaries": lid}, 1e-4)):
        splines = solve(dim=2, n=32, probes=probes, **keys)
        elements = quantities("stokes", n=32, Re=1, leaky=False, solver="direct", probes=probes, **keys)
        np.testing.assert_allclose(at_probes(splines), at_probes(elements), atol=tolerance)
        np.testing.assert_allclose(
            at_probes(splines, "pressure"), at_probes(elements, "pressure"), atol=100 * tolerance
        )


@pytest.mark.parametrize("updates", [None, 2])
def test_a_gradient_force_moves_nothing(updates):
    exact = {"velocity": [0, 0], "pressure": "1e3 * (x * y - y) + 1e5"}
    force = ["1e3 * y", "1e3 * (x - 1)"]
    errors = solve(dim=2, n=4, boundaries=None, force=force, exact=exact, updates=updates, rtol=1e-12)[
        "errors"
    ]
    assert max(errors.values()) < 1e-7


@pytest.mark.parametrize("updates", [None, 1])
def test_slip_walls_carry_a_taylor_green_vortex(updates):
    velocity = ["sin(pi*x) * cos(pi*y)", "-cos(pi*x) * sin(pi*y)"]
    walls = {side: {"slip": True} for side in ("left", "2", "bottom", "top")}
    force = [f"2 * pi^2 * ({component})" for component in velocity]
    exact = {"velocity": velocity, "pressure": 0}
    result = solve(dim=2, n=8, degree=6, boundaries=walls, force=force, exact=exact, updates=updates)
    assert max(result["errors"].values()) < 1e-6


@pytest.mark.parametrize("updates", [None, 1])
def test_nothing_driving_gives_rest(updates):
    assert not at_probes(solve(n=2, boundaries=None, updates=updates)).any()


@settings(max_examples=6)
@given(st.integers(-9, 7), st.integers(-20, 22), st.sampled_from([None, 2]))
def test_units_change_nothing(log_length, log_mu, updates):
    length, mu = 10.0**log_length, 10.0**log_mu
    unit = solve(dim=2, n=4, updates=updates, probes={"a": [0.3, 0.6]})
    scaled = solve(
        dim=2, n=4, updates=updates, probes={"a": [0.3 * length, 0.6 * length]}, scale=length, mu=mu
    )
    assert scaled["iterations"] == pytest.approx(unit["iterations"], abs=1)
    np.testing.assert_allclose(at_probes(scaled), at_probes(unit), rtol=1e-6)
    np.testing.assert_allclose(
        at_probes(scaled, "pressure") * length / mu, at_probes(unit, "pressure"), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("case", "keys", "most"),
    [
        ("cavity", {"dim": 2, "size": [100, 1], "n": 2}, 25),
        ("cavity", {"size": [1, 1, 0.01], "n": 8, "probes": None}, 15),
        ("cavity", {"size": [1, 1, 0.01], "n": 8, "probes": None, "updates": 2}, 15),
        ("cavity", {"n": 4, "penalty": 3.7, "updates": 3}, 20),
        ("cavity", {"n": 2, "degree": 8, "updates": 3}, 20),
        ("stratified", {"dim": 2, "n": 32, "parameters.contrast": 1e6}, 55),
    ],
)
def test_counts_stay_low_in_hard_cases(case, keys, most):
    assert solve(case, **keys)["iterations"] <= most


@pytest.mark.parametrize("updates", [None, 2])
def test_a_loose_tolerance_is_met_on_a_fine_grid(updates):
    assert solve_case("spline_stokes", dim=2, n=200, rtol=0.1, updates=updates).solver.residual < 0.2


def test_auto_takes_more_updates_where_a_step_costs_more():
    assert solve_case("spline_stokes", n=2).solver.name == "schur_cg"
    cheap, dear = (
        solve(n=8, degree=6, solver="hyper_power", operator=o) for o in ("kronecker", "quadrature")
    )
    assert cheap["updates"] < dear["updates"]


def test_the_reported_residual_is_that_of_the_whole_system():
    case = load_case("spline_stokes", dim=2, n=4, rtol=1e-4)
    system = discretise(case)
    solution, report = recipes.schur_cg(system, system.diagonalise(), case, Context())
    euclidean = np.linalg.norm(system.operator @ solution - system.load) / np.linalg.norm(system.load)
    assert 0.03 < report.residual / euclidean < 30


def test_written_fields_interpolate_the_splines():
    keys = {"size": [1.5, 1, 0.5], "n": 4, "scale": 2, "probes": {"node": [1.125, 0.5, 0.875]}}
    result = solve_case("spline_stokes", "stratified", **keys)
    grid = result.grids["solution"]
    ((_, fields),) = grid.frames()
    written = Probes(grid.mesh, keys["probes"])(fields)["node"]
    assert written.pop("viscosity") == pytest.approx(100**0.125)
    for name, value in result.quantities["probes"]["node"].items():
        assert written[name] == pytest.approx(value, abs=1e-10)
    coarse = solve_case("spline_stokes", output_cells=10, **keys).grids["solution"].mesh
    assert coarse.topology.index_map(3).size_local <= 6 * 10


def test_two_ranks_give_the_same_result_and_say_so(tmp_path):
    run = run_app("spline_stokes", "--n", "4", "--out", str(tmp_path), ranks=2)
    assert run.returncode == 0, run.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "one process" in summary["warnings"][0]
    assert summary["probes"] == solve(n=4)["probes"]
    assert {"solution.xdmf", "solution.png"} <= set(summary["files"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"penalty": 3}, "penalty 3 is too small.*more than 3.3"),
        ({"dim": 2, "size": [1e6, 1], "n": 4}, "GB of memory"),
        ({"mesh": __file__}, "cannot use a mesh file"),
        ({"geometry": "channel"}, "need a box"),
        ({"degree": 9}, "degree"),
        ({"mu": "x - 0.5"}, "'mu' is -.*positive"),
        ({"mu": 0}, "positive"),
        ({"mu": "1 + q"}, "unknown name 'q'"),
        ({"mu": "1 + x", "solver": "schur_cg"}, "varies in space"),
        ({"mu": "1 + x", "operator": "kronecker"}, "constant viscosity"),
        ({"updates": 1, "solver": "schur_cg"}, "'updates'"),
        ({"force": ["log(x - 0.5)", 0, 0]}, "'force' is nan"),
        ({"force": [0, 1]}, "2 components"),
        ({"boundaries.left.velocity": [1, 0, 0]}, "normal component"),
        ({"boundaries.left.pressure": 1}, "would open the box"),
        ({"boundaries.tpo.slip": True}, "Did you mean 'top'"),
        ({"boundaries.6.slip": True}, "one wall"),
        ({"probes.far": [2, 0, 0]}, "outside the box"),
        ({"n": 2000}, "about 8.0e.09 cells"),
        ({"n": 900, "degree": 8, "mu": "1 + x * y * z"}, "900 x 900 x 900 cells.*GB of memory"),
        ({"refine": 10**9}, "the limit"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(CaseError, match=message):
        solve(**keys)


def test_walls_are_named_in_any_letter_case():
    lid = {"velocity": [1, 0]}
    lower, *others = (solve(dim=2, n=4, boundaries={name: lid})["probes"] for name in ("top", "Top", "4"))
    assert (
        others == [lower, lower] and lower != solve(dim=2, n=4, boundaries={"left": {"slip": True}})["probes"]
    )


@pytest.mark.parametrize("solver", ["schur_cg", "hyper_power"])
def test_too_few_iterations_are_an_error(solver):
    with pytest.raises(ConvergenceError, match="did not converge"):
        solve(n=4, solver=solver, max_iterations=3)


@pytest.mark.parametrize("keys", [{}, {"mu": "exp(3 * y)"}, {"dim": 3, "n": 4, "updates": 1}])
def test_a_great_weight_does_not_disturb_the_cavity(keys):
    dim = keys.get("dim", 2)
    keys = {"dim": dim, "n": 8, "probes": {"a": [0.3, 0.75, 0.4][:dim]}} | keys
    heavy, plain = solve(force=[0, "-2e8 * y", 0][:dim], **keys), solve(**keys)
    assert at_probes(heavy) == pytest.approx(at_probes(plain), abs=1e-6)
    weight = at_probes(heavy, "pressure") - at_probes(plain, "pressure")
    assert weight == pytest.approx(1e8 * (1 / 3 - 0.75**2), abs=1e-3)

"""The solvers against each other, the published counts and the published spectra."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app import load_case
from app.reproduce.periodic_control import NUS, OMEGAS, PARTS
from app.reproduce.study import Study
from problems.periodic_control.experiment import Experiment
from solvers import ConvergenceError
from tests.support import on_ranks, quantities

CHOICES = [
    ("presb", "multilevel"),
    ("presb", "exact"),
    ("block_diagonal", "exact"),
    ("block_diagonal", "multilevel"),
    ("indefinite", None),
    ("simple_indefinite", None),
]
TARGETS = {
    "heat": {"target": "y", "target_imag": "x"},
    "stokes": {"target": ["y", 0], "target_imag": [0, "x"]},
}


def experiment(case, **keys):
    return Experiment(load_case("periodic_control", case, **keys))


def distance(a, b):
    return np.linalg.norm(np.subtract(a, b)) / np.linalg.norm(b)


def readings(case, choices):
    keys = {"n": 24 if case == "heat" else 4, "omega": 30, "nu": 1e-4, "rtol": 1e-11, **TARGETS[case]}
    keys["probes"] = {"off_centre": [0.3, 0.65]}
    runs = [quantities("periodic_control", case, solver=s, blocks=b, **keys) for s, b in choices]
    return [{"cost": run["cost"], **next(iter(run["probes"].values()))} for run in runs]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("case", ["heat", "stokes"])
def test_every_solver_gives_the_direct_solution(case, ranks):
    (expected,) = readings(case, [("direct", None)])
    choices = [("direct", None), *CHOICES]
    runs = readings(case, choices) if ranks == 1 else on_ranks(ranks, readings, case, choices)
    for choice, run in zip(choices, runs, strict=True):
        for name, value in expected.items():
            assert distance(run[name], value) < 1e-7, (choice, name)


@pytest.mark.parametrize(
    ("case", "dim", "n", "limit"),
    [("heat", 2, 40, 25), ("heat", 3, 8, 25), ("stokes", 2, 8, 50), ("stokes", 3, 3, 50)],
)
def test_state_and_control_are_accurate_over_the_whole_grid(case, dim, n, limit):
    auto, direct = (experiment(case, dim=dim, n=n, solver=solver) for solver in ("auto", "direct"))
    velocities = slice(auto.operators.components * auto.operators.owned)
    for omega, nu in itertools.product(OMEGAS[1:], NUS):
        found, expected = auto.solve(omega, nu), direct.solve(omega, nu)
        assert found.reports[0].iterations <= limit
        assert distance(found.state[velocities], expected.state[velocities]) < 1e-7
        assert distance(found.control[velocities], expected.control[velocities]) < 5e-7


@pytest.mark.parametrize(("case", "n"), [("heat", 20), ("stokes", 5)])
def test_the_worst_count_does_not_grow_with_refinement(case, n):
    coarse, fine = (
        max(map(experiment(case, n=size).iterations, itertools.repeat(1.0), NUS[2:])) for size in (n, 8 * n)
    )
    assert fine <= 1.25 * coarse


@settings(max_examples=12)
@given(st.floats(-7, 4), st.sampled_from(["auto", "direct", "block_diagonal", "indefinite"]))
def test_the_unit_of_length_does_not_matter(exponent, solver):
    """Lengths times L, times times L^2 and nu times L^4 leave the velocity as it is."""

    def run(L):
        keys = {"scale": L, "omega": 30 / L**2, "nu": 1e-4 * L**4, "probes": {"p": [0.3 * L, 0.6 * L]}}
        target = {"target": ["y / L", 0], "parameters": {"L": L}}
        return quantities("periodic_control", "stokes", n=6, solver=solver, **keys, **target)

    L = 10**exponent
    scaled, unit = run(L), run(1.0)
    assert abs(scaled["iterations"] - unit["iterations"]) <= 2
    assert scaled["cost"] == pytest.approx(unit["cost"] * L**2, rel=1e-7)
    assert distance(np.array(scaled["probes"]["p"]["control"]) * L**2, unit["probes"]["p"]["control"]) < 1e-5


@pytest.mark.parametrize("solver", ["auto", "direct", "block_diagonal", "indefinite"])
def test_a_zero_target_needs_no_control(solver):
    assert quantities("periodic_control", "heat", n=4, target=0, solver=solver)["cost"] == 0


def test_no_flow_follows_a_gradient():
    run = quantities("periodic_control", "stokes", n=8, nu=1e-4, target=["y", "x"])
    assert run["tracking_cost"] == pytest.approx(1 / 3, rel=1e-6)
    assert run["iterations"] <= 50


def test_too_few_iterations_are_an_error():
    with pytest.raises(ConvergenceError, match="max-iterations"):
        quantities("periodic_control", "heat", n=24, max_iterations=3)


@pytest.mark.parametrize(
    ("part", "slack"),
    [("heat_minres", 2), ("heat_gmres", 5), ("stokes_minres", 11), ("stokes_gmres", 6), ("stokes_wide", 5)],
)
def test_published_counts(part, slack):
    (table,) = PARTS[part](Study())
    differences = [abs(entry.measured - entry.published) for row in table.rows for entry in row[1:]]
    assert max(differences) <= slack


def test_spectra_lie_in_the_published_intervals():
    table, _ = PARTS["spectra"](Study())
    bounded = [row[-2:] for row in table.rows if row[-1].published is not None]
    assert len(bounded) == 4
    for least, greatest in bounded:
        assert least.published - 1e-6 <= least.measured < greatest.measured <= greatest.published + 1e-6

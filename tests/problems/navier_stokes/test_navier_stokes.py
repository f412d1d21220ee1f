"""Navier-Stokes flow against exact solutions, published benchmarks and the counts of Rees and Wathen."""

import numpy as np
import pytest

from problems.toolkit.case.errors import CaseError
from solvers.core.errors import ConvergenceError
from tests.problems.stokes.test_stokes import assert_optimal_orders
from tests.support import on_ranks, quantities, run_app, solve_case

SOLVERS = (("direct", None), ("dual", None), ("triangular", None), ("dual", "exact"), ("pcd", "exact"))


def centre_lines(**keys):
    """The extrema of u on x = 1/2 and of v on y = 1/2."""
    line = np.linspace(0, 1, 201)
    probes = {f"u{i}": [0.5, s] for i, s in enumerate(line)} | {f"v{i}": [s, 0.5] for i, s in enumerate(line)}
    run = quantities("navier_stokes", probes=probes, **keys)
    u, v = np.array([probe["velocity"] for probe in run["probes"].values()]).reshape(2, -1, 2)
    return [u[:, 0].min(), v[:, 1].max(), v[:, 1].min()], run["newton"]


def test_a_manufactured_solution_converges_at_the_optimal_order():
    assert_optimal_orders("navier_stokes", (8, 16))


def test_the_cylinder_has_the_drag_lift_and_pressure_drop_of_schaefer_and_turek():
    run = quantities("navier_stokes", "cylinder")
    drag, lift = run["force_coefficients"]["cylinder"]
    assert drag == pytest.approx(5.579535, rel=2e-3)
    assert lift == pytest.approx(0.010619, rel=2e-2)
    assert run["probes"]["front"]["pressure"] - run["probes"]["back"]["pressure"] == pytest.approx(
        0.117520, rel=2e-3
    )


def test_the_cavity_has_the_published_extrema():
    extrema, _ = centre_lines()
    assert extrema == pytest.approx([-0.21404, 0.17957, -0.25380], rel=5e-3)


def test_continuation_reaches_a_reynolds_number_of_1000():
    extrema, newton = centre_lines(Re=1000)
    assert extrema == pytest.approx([-0.38857, 0.37694, -0.52708], rel=0.03)  # Botella and Peyret
    assert len(newton["continuation"]) > 1


@pytest.mark.parametrize(
    ("keys", "steps", "dual", "pcd"),
    [
        ({"n": 16, "Re": 1}, 2, 24.0, 34.5),
        ({"n": 16}, 4, 59.8, 99.5),
        ({"n": 4, "dim": 3}, 4, 80.8, 219.2),
        ({"case": "step", "n": 8}, 3, 79.3, 25),  # the paper's PCD fails here
    ],
)
def test_counts_are_no_worse_than_the_paper(keys, steps, dual, pcd):
    for solver, published in {"dual": dual, "pcd": pcd}.items():
        run = quantities("navier_stokes", solver=solver, channel_correction=False, **keys)
        assert run["newton"]["steps"] <= steps
        assert run["iterations"] / run["newton"]["steps"] <= 1.2 * published


def test_the_channel_correction_halves_the_count_of_dual_behind_the_step():
    corrected, plain = (
        quantities("navier_stokes", "step", n=8, solver="dual", channel_correction=choice)
        for choice in (None, False)
    )
    assert corrected["iterations"] <= 0.55 * plain["iterations"]
    assert corrected["newton"]["steps"] <= plain["newton"]["steps"]
    with pytest.raises(CaseError, match="needs the solver"):
        solve_case("navier_stokes", solver="direct", channel_correction=True)


def channels(length=1.0, speed=1.0, choices=SOLVERS):
    """Flow into a channel at Re = 20, in these units, by every solver."""
    keys = {
        "n": 4, "size": (2, 1), "scale": length, "mu": speed * length / 20,
        "probes": {"a": [length, 0.3 * length]},
        "boundaries": {"left": {"velocity": [speed, 0]}, "right": {"pressure": 1e3 * speed**2}},
    }  # fmt: skip
    runs = [quantities("navier_stokes", solver=solver, blocks=blocks, **keys) for solver, blocks in choices]
    probes = [run["probes"]["a"] for run in runs]
    values = [[*np.divide(probe["velocity"], speed), probe["pressure"] / speed**2 - 1e3] for probe in probes]
    return values, [run["iterations"] for run in runs]


def test_all_solvers_agree_in_any_units_and_on_two_ranks():
    (direct, *others), counts = channels()
    small, small_counts = channels(1e-3, 0.04)
    for values in [*others, *small, *on_ranks(2, channels, choices=SOLVERS[:4])[0]]:
        assert values == pytest.approx(direct, abs=1e-6)
    assert small_counts == pytest.approx(counts, abs=2)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"max_newton_steps": 2}, "Raise --max-newton-steps"),
        ({"max_iterations": 2}, "raise --max-iterations"),
        ({"rtol": 1e-18}, "Loosen --rtol"),
    ],
)
def test_a_failure_says_what_to_try(keys, advice):
    with pytest.raises(ConvergenceError, match=advice):
        solve_case("navier_stokes", n=4, **keys)


def test_rounding_in_a_long_channel_is_not_taken_for_divergence():
    boundaries = {"left": {"flow_rate": 1}, "right": {"pressure": 0}}
    with pytest.raises(ConvergenceError, match="Loosen --rtol"):
        solve_case("navier_stokes", n=2, size=(500, 1), mu=0.1, rtol=1e-13, boundaries=boundaries)


def test_divergence_exits_with_code_3(tmp_path):
    run = run_app("navier_stokes", "--n", "8", "--Re", "1e6", "--out", str(tmp_path), ranks=2)
    assert run.returncode == 3
    assert run.stderr.count("diverged") == 1
    assert "lower --Re" in " ".join(run.stderr.split())
    assert "Traceback" not in run.stderr

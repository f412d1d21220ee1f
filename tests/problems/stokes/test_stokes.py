"""Stokes flow against exact solutions and the counts of Rees and Wathen."""

import numpy as np
import pytest

from solvers.core.errors import ConvergenceError
from solvers.core.options import default_options
from tests.support import on_ranks, quantities, rate, solve_case

PUBLISHED = {  # (dim, n): dual, primal, natural
    (2, 16): (45, 40, 38),
    (2, 32): (43, 42, 41),
    (3, 4): (60, 56, 54),
}


def assert_optimal_orders(command, sizes, *, dim=2, degree=2):
    errors = [quantities(command, "manufactured", dim=dim, n=n, degree=degree)["errors"] for n in sizes]
    for norm, order in {"velocity_L2": degree + 1, "velocity_H1": degree, "pressure_L2": degree}.items():
        assert rate(1 / np.array(sizes), [error[norm] for error in errors]) > order - 0.2, norm


@pytest.mark.parametrize(("dim", "degree", "sizes"), [(2, 2, (8, 16)), (2, 3, (8, 16)), (3, 2, (6, 9))])
def test_a_manufactured_solution_converges_at_the_optimal_order(dim, degree, sizes):
    assert_optimal_orders("stokes", sizes, dim=dim, degree=degree)


@pytest.mark.parametrize(("dim", "n"), PUBLISHED)
def test_counts_match_the_paper(dim, n):
    for solver, published in zip(("dual", "primal", "natural"), PUBLISHED[dim, n], strict=True):
        exact = quantities("stokes", dim=dim, n=n, solver=solver, blocks="exact")["iterations"]
        assert exact == pytest.approx(published, rel=0.25)
        assert quantities("stokes", dim=dim, n=n, solver=solver)["iterations"] <= 1.3 * published


def centres():
    solvers = ("direct", "dual", "primal", "natural", "triangular")
    runs = [quantities("stokes", n=8, Re=1, solver=name, probes={"a": [0.3, 0.7]}) for name in solvers]
    return [
        [*run["probes"]["a"]["velocity"], run["probes"]["a"]["pressure"], *run["forces"]["top"]]
        for run in runs
    ]


def test_all_solvers_agree_on_one_and_three_ranks():
    direct, *others = [*centres(), *on_ranks(3, centres)]
    for other in others:
        assert other == pytest.approx(direct, abs=1e-6)


def test_the_count_does_not_grow_with_the_length_of_a_channel():
    for outlet in ({"pressure": 0}, {"flow_rate": -1}):
        boundaries = {"left": {"flow_rate": 1}, "right": outlet}
        probes = {"in": [0, 0.5], "out": [100, 0.5]}
        run = quantities(
            "stokes", n=4, size=(100, 1), mu=1, solver="triangular", boundaries=boundaries, probes=probes
        )
        assert run["iterations"] <= 30
        assert run["probes"]["in"]["pressure"] - run["probes"]["out"]["pressure"] == pytest.approx(
            1200, rel=1e-6
        )


@pytest.mark.parametrize("solver", ["dual", "triangular"])
def test_water_in_a_microchannel_behaves_as_its_scaled_twin(solver):
    def run(length, speed, mu, outlet):
        boundaries = {"left": {"velocity": [speed, 0]}, "right": {"pressure": outlet}}
        keys = {
            "scale": length,
            "mu": mu,
            "boundaries": boundaries,
            "probes": {"a": [0.3 * length, 0.4 * length]},
        }
        result = quantities("stokes", n=8, solver=solver, leaky=False, **keys)
        probe = result["probes"]["a"]
        return (
            result["iterations"],
            probe["velocity"][0] / speed,
            (probe["pressure"] - outlet) * length / (mu * speed),
        )

    assert run(1e-5, 1e-4, 1e-3, 101325.0) == pytest.approx(run(1, 1, 1, 0), rel=1e-7)


@pytest.mark.parametrize("command", ["stokes", "navier_stokes"])
def test_a_small_drop_on_atmospheric_pressure_keeps_its_accuracy(command):
    drop, side, mu, level = 0.01, 1e-3, 1e-3, 101325.0
    boundaries = {"left": {"pressure": level + drop}, "right": {"pressure": level}}
    keys = {"scale": side, "mu": mu, "boundaries": boundaries, "probes": {"a": [side / 4, side / 2]}}
    run = quantities(command, n=8, solver="triangular", leaky=False, **keys)
    assert run["flux"]["right"] / (drop * side**2 / (12 * mu)) == pytest.approx(1, rel=1e-6)
    assert (run["probes"]["a"]["pressure"] - level) / drop == pytest.approx(0.75, rel=1e-6)
    shear, normal = np.array(run["forces"]["top"]) / side
    assert np.array([shear, normal - level]) / drop == pytest.approx([0.5, 0.5], rel=1e-6)


def test_auto_falls_back_on_a_factorisation(caplog):
    with default_options("", {"ksp_gmres_restart": 1, "velocity_pc_type": "none"}):
        result = solve_case("stokes", n=4, mu=1e3, blocks="exact")
    assert result.solver.name == "direct"
    assert "stalled" in caplog.text


@pytest.mark.parametrize("command", ["stokes", "navier_stokes"])
@pytest.mark.parametrize("method", ["richardson", "bcgs"])
def test_the_user_may_choose_another_krylov_method(command, method):
    expected = quantities(command, n=4)["forces"]["top"]
    with default_options("", {"ksp_type": method}):
        assert quantities(command, n=4)["forces"]["top"] == pytest.approx(expected)


def test_a_lowered_limit_on_the_iterations_is_kept():
    with pytest.raises(ConvergenceError, match="max-iterations"):
        solve_case("stokes", n=4, max_iterations=2)

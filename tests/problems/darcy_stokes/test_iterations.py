"""Iteration counts stay bounded over parameters, meshes and geometries."""

import logging

import numpy as np
import pytest

from tests.problems.darcy_stokes.support import DRIVEN, FLUID, block, plug, porous, solve, solve_box
from tests.support import solve_case

# (K, mu, alpha): the corners of the range, and permeabilities on either side of the cell size.
PARAMETERS = [(1, 1e-6, 0), (1, 1e2, 100), (1e-3, 1, 1), (1e-6, 1, 0), (1e-12, 1e2, 0), (1e-12, 1e-6, 100)]


def count(case=None, **keys):
    return solve(case, solver="multilevel", **keys).solver.iterations


@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 1, 16), (2, 2, 16), (2, 3, 8), (3, 1, 4), (3, 2, 4)])
def test_multilevel_over_the_parameters(dim, degree, n):
    counts = [count(dim=dim, degree=degree, n=n, K=K, mu=mu, alpha=alpha) for K, mu, alpha in PARAMETERS]
    assert max(counts) <= 100


def test_multilevel_at_degree_3_in_3d():
    assert max(count(dim=3, degree=3, n=4, K=K, alpha=alpha) for K, alpha in [(1, 0), (1e-12, 100)]) <= 100


@pytest.mark.parametrize("K", [1, 1e-2, 1e-3, 1e-12])
@pytest.mark.parametrize(("degree", "coarse"), [(1, 8), (1, 16), (2, 8), (3, 4), (3, 8)])
def test_multilevel_over_three_refinements(K, degree, coarse):
    assert count(K=K, degree=degree, n=8 * coarse) <= 1.25 * count(K=K, degree=degree, n=coarse)


def halves(x):
    return block(x) * (1 + (x[0] > 0.5))


def lens(x):
    return 1 + block(x) - (x[1] > 0.875)


def chequered(x):
    return ((4 * x[0]).astype(int) + (4 * x[1]).astype(int)) % 2


OBLIQUE = [[50.5e-6, -49.5e-6], [-49.5e-6, 50.5e-6]]
HARD = {
    "contrast": (halves, {"water": FLUID, "a": porous(1e-3), "b": porous(1e-9)}, DRIVEN),
    "sealed lens": (lens, {"water": FLUID, "a": porous(1e-9), "b": porous(1e-3)}, DRIVEN),
    "anisotropy": (block, {"water": FLUID, "a": porous([1e-4, 1e-6])}, DRIVEN),
    "oblique anisotropy": (block, {"water": FLUID, "a": porous(OBLIQUE)}, DRIVEN),
    "membrane": (plug, {"water": FLUID, "a": porous(1e-8)}, DRIVEN),
    "pumped membrane": (plug, {"water": FLUID, "a": porous(1e-8)}, DRIVEN | {"left": {"flow_rate": 1}}),
    "closed box": (block, {"water": FLUID, "a": porous(1e-6)}, {"top": {"velocity": (1, 0)}}),
    "branching interface": (chequered, {"water": FLUID, "a": porous(1e-2)}, DRIVEN),
}  # fmt: skip


@pytest.mark.parametrize("name", HARD)
def test_multilevel_on_hard_layouts(name):
    fast, direct = (solve_box(*HARD[name], n=16, solver=solver) for solver in ("multilevel", "direct"))
    assert fast.solver.iterations <= 150
    expected = direct.velocity.x.array
    assert np.abs(fast.velocity.x.array - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize("K", [1e-8, 1e-14])
def test_multilevel_on_rock_that_is_riddled_with_pockets(K):
    def rock(x):
        return np.sin(48 * x[0] + 3 * np.sin(15 * x[1])) * np.sin(44 * x[1] + 2 * np.sin(20 * x[0])) < 0.45

    regions = {"water": FLUID, "rock": porous(K)}
    fast, direct = (solve_box(rock, regions, DRIVEN, n=32, solver=name) for name in ("multilevel", "direct"))
    assert fast.solver.iterations <= 80
    assert fast.quantities["flux"]["right"] == pytest.approx(
        direct.quantities["flux"]["right"], rel=1e-6, abs=0
    )


@pytest.mark.parametrize("K", [1e-2, 1e-8])
def test_multilevel_in_a_long_channel(K):
    assert count("channel", size=[30, 0.5, 1], n=4, K=K) <= 150


@pytest.mark.parametrize(
    ("case", "keys"), [("filter", {"n": 8}), ("inclusion", {"dim": 3, "n": 4, "degree": 1})]
)
def test_multilevel_on_graded_meshes(case, keys):
    assert solve_case("darcy_stokes", case, solver="multilevel", **keys).solver.iterations <= 150


@pytest.mark.parametrize("solver", ["multilevel", "block_diagonal"])
@pytest.mark.parametrize("K", [1e-2, 1e-8])
def test_si_units_take_as_many_iterations_as_the_scaled_twin(solver, K):
    twin = solve(n=8, K=K, solver=solver)
    water = solve(n=8, K=K * 1e-6, mu=1e-3, scale=1e-3, probes={}, solver=solver)
    assert water.solver.iterations == twin.solver.iterations
    assert water.quantities["flux"]["outlet"] == pytest.approx(
        1e-3 * twin.quantities["flux"]["outlet"], rel=1e-6
    )


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_block_diagonal_over_the_papers_range(degree):
    for K, mu in [(1, 1e-6), (1e-2, 1), (1e-4, 1e2), (1e-6, 1)]:
        assert solve(n=16, degree=degree, K=K, mu=mu, solver="block_diagonal").solver.iterations <= 100


def test_auto_falls_back_when_multilevel_stalls(caplog):
    with caplog.at_level(logging.WARNING):
        result = solve(n=8, petsc="-ksp_gmres_restart 1")
    assert result.solver.name == "direct"
    assert "stalled" in caplog.text
    assert result.quantities["flux"] == pytest.approx(solve(n=8).quantities["flux"], abs=1e-9)


def test_auto_factorises_on_stretched_cells():
    assert solve("channel", n=4, size=[2, 0.01, 0.01], probes={}).solver.name == "direct"

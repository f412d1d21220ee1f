"""Results do not depend on the number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest

from tests.problems.darcy_stokes.support import DRIVEN, FLUID, porous, solve, solve_box
from tests.support import on_ranks

SOLVERS = ("multilevel", "direct", "block_diagonal")


def figures(result):
    multiplier = result.multiplier.x.array
    return {
        "flux": result.quantities["flux"],
        "iterations": result.solver.iterations,
        "multiplier": MPI.COMM_WORLD.allreduce(float(multiplier @ multiplier)),
        "idle": MPI.COMM_WORLD.allreduce(multiplier.size == 0),
    }


def runs():
    regions = {"water": FLUID, "rock": porous(1e-2)}
    results = {("3D", "multilevel"): solve(dim=3, n=8, degree=1, K=1e-2)}
    for solver in SOLVERS:
        results["inclusion", solver] = solve(n=8, K=1e-2, solver=solver)
        results["closed", solver] = solve("manufactured", n=4, solver=solver)
        # Porous cells at one end only, so that some rank has neither them nor an interface.
        results["end", solver] = solve_box(
            lambda x: x[0] < 0.5, regions, DRIVEN, size=(8, 1), n=4, solver=solver
        )
    return {key: figures(result) for key, result in results.items()}


@pytest.mark.parametrize("ranks", [2, 3])
def test_fluxes_and_counts_are_those_of_one_rank(ranks):
    serial, parallel = runs(), on_ranks(ranks, runs)
    assert parallel["end", "multilevel"]["idle"]
    for key, expected in serial.items():
        scale = np.abs(list(expected["flux"].values())).max()
        assert parallel[key]["flux"] == pytest.approx(expected["flux"], abs=1e-6 * scale), key
        assert parallel[key]["multiplier"] == pytest.approx(expected["multiplier"], rel=1e-5), key
        assert parallel[key]["iterations"] <= 1.15 * expected["iterations"] + 1, key


def tiny():
    regions = {"water": FLUID, "rock": porous(1e-2)}
    results = (solve_box(lambda x: x[1] < x[0], regions, DRIVEN, n=1, solver=solver) for solver in SOLVERS)
    return [result.quantities["flux"]["right"] for result in results]


def test_more_ranks_than_cells():
    assert on_ranks(4, tiny) == pytest.approx(tiny(), rel=1e-6)

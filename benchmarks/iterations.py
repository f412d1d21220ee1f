"""The iteration counts of Darcy-Stokes flow, on the cases that the tests bound and on larger ones.

Run ``python -m benchmarks.iterations``, on any number of ranks.
"""

import logging
from collections.abc import Iterable
from itertools import product

from benchmarks.estimates import row
from tests.problems.darcy_stokes.support import solve, solve_box
from tests.problems.darcy_stokes.test_iterations import HARD, PARAMETERS, count
from tests.problems.darcy_stokes.test_stretched import FLAT_TURN, ROUGH, TURN, bed
from tests.support import solve_case

_STRETCHES = (1, 10, 100, 1000)


def _span(counts: Iterable[int]) -> str:
    counts = list(counts)
    return f"{min(counts)} to {max(counts)}"


def _device(case: str, **keys: object) -> int:
    return solve_case("darcy_stokes", case, solver="multilevel", **keys).solver.iterations


def parameters() -> None:
    for degree, sizes in ((1, (16, 128)), (2, (16, 128)), (3, (8, 64))):
        counts = ([count(K=K, degree=degree, n=n) for n in sizes] for K in (1, 1e-3, 1e-6, 1e-12))
        row(f"Degree {degree}, n = {sizes}, K = 1 to 1e-12", *counts)
    for dim, n in ((2, 16), (3, 4)):
        cases = product((1, 2, 3), PARAMETERS)
        row(f"{dim}D", _span(count(dim=dim, n=n, degree=k, K=K, mu=mu, alpha=a) for k, (K, mu, a) in cases))
    for name, case in HARD.items():
        row(name, solve_box(*case, n=16, solver="multilevel").solver.iterations)
    row("long channel", _span(count("channel", size=[30, 0.5, 1], n=4, K=K) for K in (1e-2, 1e-8)))
    row("inclusion, filter", _device("inclusion"), _device("filter"))
    cases = product((1, 2, 3), (16, 64), ((1, 1e-6), (1e-2, 1), (1e-4, 1e2), (1e-6, 1)))
    runs = (solve(n=n, degree=k, K=K, mu=mu, solver="block_diagonal") for k, n, (K, mu) in cases)
    row("block_diagonal", _span(run.solver.iterations for run in runs))


def stretched() -> None:
    for case in ("crossflow", "gas_channel", "fibre"):
        row(f"{case}, and refined once", _device(case), _device(case, refine=1))
    for degree in (1, 2, 3):
        keys = {"n": 8, "structured": True, "degree": degree}
        row(f"2D grid, degree {degree}", *(bed(1e-9, mapped=FLAT_TURN * [s, 1], **keys) for s in _STRETCHES))
    row("2D, unstructured", *(bed(1e-9, mapped=FLAT_TURN * [s, 1], n=8) for s in _STRETCHES))
    keys = {"n": 4, "dim": 3, "structured": True}
    row("3D, swept", *(bed(1e-9, mapped=TURN * [s, 1, 1], degree=1, **keys) for s in _STRETCHES))
    for degree in (1, 2):
        sheets = (bed(1e-9, mapped=TURN * [s, 1, s], degree=degree, **keys) for s in _STRETCHES)
        row(f"3D sheet, degree {degree}", *sheets)
    for name, K in ROUGH.items():
        row(name, bed(K, n=32))
    for n in (7, 12):
        tensors = [1e-6, 1e-10, 1e-6], (TURN * [1e-6, 1e-10, 1e-6] @ TURN.T).round(22).tolist()
        row(f"3D anisotropic bed, n = {n}", *(bed(K, n=n, dim=3, degree=1) for K in tensors))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parameters()
    stretched()

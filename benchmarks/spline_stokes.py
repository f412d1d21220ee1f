"""Spline Stokes: the Kronecker kernel, what the updates gain, what ``auto`` gains, and the memory at 128^3.

Run it as ``python -m benchmarks.spline_stokes`` on an idle machine; it takes about two minutes. Each run is
one process with a thread on every core. ``--tiny`` only checks that it works.
"""

import argparse
import os
import time
import timeit
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from app import load_case
from benchmarks.harness import Figure, Measurement, measure, report, speedup
from problems import PROBLEMS, Context
from solvers.papers.hyper_power.kronecker import KroneckerProduct

CORES = len(os.sched_getaffinity(0))


def kernel_rates(orders: tuple[int, ...], dgemm_order: int, threads: int) -> dict[str, Any]:
    """The best GFLOP/s of a large dgemm, and of products of three dense factors, which take turns."""
    random = np.random.default_rng(0).random
    kernels = {"dgemm": (2 * dgemm_order**3, partial(np.matmul, *random((3, dgemm_order, dgemm_order))))}
    for m in orders:
        kernels[f"{m}^3"] = (6 * m**4, partial(KroneckerProduct(random((3, m, m))).act, *random((2, m**3))))
    rates = dict.fromkeys(kernels, 0.0)
    with threadpool_limits(threads):
        for _ in range(8):
            for name, (flops, kernel) in kernels.items():
                calls = timeit.repeat(kernel, number=1, repeat=int(np.clip(5e9 / flops, 1, 40)))
                rates[name] = max(rates[name], flops / min(calls) / 1e9)
                time.sleep(0.15 if name == "dgemm" else 0)  # the threads of BLAS spin before they sleep
    return {"stages": {}, "quantities": rates}


def solve_with_threads(case: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    import problems.spline_stokes.solve  # noqa: F401  (loads every BLAS, so that the limit reaches them all)

    context = Context()
    with threadpool_limits(CORES):
        result = PROBLEMS["spline_stokes"].solve(load_case("spline_stokes", case, **keys), context)
    return {
        "stages": context.seconds,
        "unknowns": result.unknowns,
        "iterations": result.solver.iterations,
        "quantities": dict(result.quantities),
    }


def run(case: str = "cavity", repeats: int = 1, **keys: Any) -> Measurement:
    label = " ".join([case, *(f"{key}={value}" for key, value in keys.items())])
    return measure(label, solve_with_threads, case, keys, repeats=repeats)


def fastest(runs: list[Measurement]) -> Measurement:
    return min(runs, key=lambda measurement: measurement.seconds)


def main(tiny: bool) -> int:
    shrink = 8 if tiny else 1
    runs, figures = [], []
    for threads in sorted({1, CORES}):
        rates = dict(
            measure("kernel", kernel_rates, (67 // shrink, 131 // shrink), 1500 // shrink, threads).quantities
        )
        dgemm = rates.pop("dgemm")
        figures.append(Figure(f"dgemm on {threads} thread(s), GFLOP/s", dgemm))
        figures += [
            Figure(f"Kronecker product on {size} over that", rate / dgemm) for size, rate in rates.items()
        ]

    for n, degree in ((32 // shrink, 6), (16 // shrink, 8)):
        sequence = [run(n=n, degree=degree, operator="quadrature", updates=k) for k in range(7)]
        runs += sequence
        best = fastest(sequence)
        figures.append(Figure(f"{best.label}: time over no updates", best.seconds / sequence[0].seconds))

    sequence = [run("stratified", n=32 // shrink, updates=k) for k in range(4)]
    runs += sequence
    best = fastest(sequence)
    figures.append(Figure(f"{best.label}: time over no updates", best.seconds / sequence[0].seconds))

    sequence = [run(n=64 // shrink, updates=k) for k in range(4)]
    automatic, large = run(repeats=2, n=64 // shrink), run(n=128 // shrink)
    runs += [*sequence, automatic, large]
    figures.append(speedup(automatic, fastest(sequence)))
    figures.append(Figure(f"{large.label}: peak GB", large.peak_mb * 2**20 / 1e9))
    return report(f"Spline Stokes on {CORES} threads", runs, figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true")
    raise SystemExit(main(parser.parse_args().tiny))

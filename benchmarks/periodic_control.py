"""Periodic control: the default solver against the published MINRES and against MUMPS.

Run ``python -m benchmarks.periodic_control [--dim D] [--ranks N] [heat] [stokes]`` on an idle machine.
All solvers share one assembly, so the figures compare set-up plus solve; the ratios with assembly are
shown beside them. MINRES uses the same multigrid as ``auto``. ``direct`` factorises the reduced symmetric
system, which is half the size of that of MINRES.
"""

import argparse
import math
import sys
from typing import Any

from benchmarks.harness import Figure, Measurement, measure_case, report, speedup

# Cells per unit length for about 10^6 unknowns in 2D, and 2 x 10^5 in 3D.
SIZES = {("heat", 2): 707, ("heat", 3): 46, ("stokes", 2): 166, ("stokes", 3): 16}
SOLVERS = {
    "auto": {"solver": "auto"},
    "MINRES": {"solver": "block_diagonal", "blocks": "multilevel"},
    "direct": {"solver": "direct"},
}


def solver_speedup(contender: Measurement, baseline: Measurement) -> list[Figure]:
    fast, slow = (run.stages["setup"] + run.stages["solve"] for run in (contender, baseline))
    whole = speedup(contender, baseline)
    return [Figure(whole.label, slow / fast), Figure("  with assembly", whole.value)]


def compare(case: str, dim: int, n: int, ranks: int) -> tuple[list[Measurement], list[Figure]]:
    def run(label: str, n: int, **keys: Any) -> Measurement:
        label = f"{case} {dim}D {label}"
        result = measure_case(label, "periodic_control", case, dim=dim, n=n, ranks=ranks, **keys)
        stages = ", ".join(f"{stage} {seconds:.2f} s" for stage, seconds in result.stages.items())
        print(f"{label}: {stages}, {result.peak_mb:.0f} MB", file=sys.stderr, flush=True)
        return result

    run("compile", 24 if dim == 2 else 8)
    base = run("tiny", 2)
    auto, minres, direct = (run(label, n, **keys) for label, keys in SOLVERS.items())
    smaller = run("auto, smaller", round(n / 2 ** (1 / dim)))
    growth = math.log((auto.peak_mb - base.peak_mb) / (smaller.peak_mb - base.peak_mb))
    assert auto.unknowns and smaller.unknowns
    growth /= math.log(auto.unknowns / smaller.unknowns)
    difference = abs(auto.quantities["control_cost"] / direct.quantities["control_cost"] - 1)
    return [smaller, auto, minres, direct], [
        *solver_speedup(auto, minres),
        *solver_speedup(auto, direct),
        Figure("  memory grows as unknowns to the power", growth),
        Figure("  control cost, relative to that of direct", difference, tolerance=1e-6),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["heat", "stokes"], help="heat, stokes or both")
    parser.add_argument("--quick", action="store_true", help="small meshes, to try the script")
    parser.add_argument("--dim", type=int, choices=(2, 3))
    parser.add_argument("--ranks", type=int, default=1)
    arguments = parser.parse_args()
    status = 0
    for (case, dim), n in SIZES.items():
        if case in arguments.cases and arguments.dim in (None, dim):
            runs, figures = compare(case, dim, n // 3 if arguments.quick else n, arguments.ranks)
            status |= report(f"{case}, {dim}D, omega = 1, nu = 0.01", runs, figures)
    return status


if __name__ == "__main__":
    raise SystemExit(main())

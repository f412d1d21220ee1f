"""Darcy-Stokes on equal meshes: ``auto`` against MUMPS and NGSolve, on a grid and on slender devices.

Run ``python -m benchmarks.darcy_stokes``, with any of the parts' names to choose among them. The first run
installs NGSolve in an environment of its own, unless ``--ngsolve`` names a Python that has it.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness import Figure, Measurement, fastest, measure_case, report, speedup
from benchmarks.known_flows import KNOWN_FLOWS
from benchmarks.peer import measure_ngsolve

type Contender = Callable[[], Measurement]
type Outcome = tuple[list[Measurement], list[Figure]]

K = 1e-6


def contest(options: argparse.Namespace, *, dim: int, degree: int, n: int, ngsolve: bool = True) -> Outcome:
    keys = {"dim": dim, "degree": degree, "n": 4 if options.small else n}
    contenders = [_ours("auto", **keys), _ours("direct", **keys)]
    if ngsolve:
        contenders.append(partial(measure_ngsolve, options.ngsolve, dim, degree, K, "--grid", keys["n"]))
    runs = fastest(contenders, rounds=5 if dim == 2 else 1)
    ours, mumps = runs[:2]
    figures = [speedup(ours, run) for run in runs[1:]]
    figures.append(Figure("peak memory of auto over direct's", ours.peak_mb / mumps.peak_mb))
    for run in runs:
        rate = run.quantities["flux"]["outlet"]
        known = KNOWN_FLOWS["inclusion" if dim == 2 else "inclusion-3d"].value
        figures.append(Figure(f"error in the flow rate of {run.label}, %", 100 * (rate / known - 1)))
    return runs, figures


def growth(options: argparse.Namespace) -> Outcome:
    """Two million unknowns in 3D."""
    sizes = (4, 8) if options.small else (16, 36)
    small, large = fastest([_ours("auto", dim=3, degree=1, n=n) for n in sizes], rounds=2)
    costs = [run.seconds / run.unknowns for run in (small, large) if run.unknowns]
    return [small, large], [
        Figure("time per unknown, large over small", costs[1] / costs[0]),
        Figure("peak GB of the large", large.peak_mb * 2**20 / 1e9),
    ]


def ranks(options: argparse.Namespace, *, degree: int, n: int) -> Outcome:
    """The time on two ranks, and the counts on more."""
    keys = {"dim": 3, "degree": degree, "n": 4 if options.small else n}
    alone = _ours("auto", **keys)

    def side_by_side() -> Measurement:
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(lambda _: alone(), range(2)), key=lambda run: run.seconds)

    *runs, pair = fastest([alone, _ours("auto", ranks=2, **keys), side_by_side], rounds=5)
    runs += [_ours("auto", ranks=size, **keys)() for size in (4, 8)]
    counts = [run.iterations or 0 for run in runs]
    return runs, [
        Figure("speed-up on 2 ranks", runs[0].seconds / runs[1].seconds),
        Figure("speed-up that two independent runs allow", 2 * runs[0].seconds / pair.seconds),
        Figure("most iterations over those on 1 rank", max(counts) / counts[0]),
    ]


def device(options: argparse.Namespace, case: str, *, refine: int = 0, **keys: Any) -> Outcome:
    """All three solvers on stretched cells or rough K."""
    contenders = []
    for solver in ("multilevel", "direct", "auto"):
        measure_case("warm-up", "darcy_stokes", case, **keys | {"solver": solver, "n": 3})
        size = {"n": 3} if options.small else {"refine": refine}
        contenders.append(partial(measure_case, solver, "darcy_stokes", case, **keys | size, solver=solver))
    runs = multilevel, direct, auto = fastest(contenders, rounds=1 if refine else 3)
    ours, theirs = (run.quantities["flux"] for run in (multilevel, direct))
    return runs, [
        speedup(multilevel, direct),
        Figure("peak memory of multilevel over direct's", multilevel.peak_mb / direct.peak_mb),
        Figure("time of auto over the faster's", auto.seconds / min(multilevel.seconds, direct.seconds)),
        Figure(
            "largest difference in a flow rate",
            max(abs(ours[name] / flux - 1) for name, flux in theirs.items() if flux),
            tolerance=1e-5,
        ),
    ]


def fine_fibre(options: argparse.Namespace) -> Outcome:
    """Three million unknowns on stretched cells."""
    run = measure_case(
        "multilevel", "darcy_stokes", "fibre", solver="multilevel", refine=0 if options.small else 2
    )
    return [run], [Figure("peak GB", run.peak_mb * 2**20 / 1e9)]


def _bed(K: list[float] | str) -> Callable[[argparse.Namespace], Outcome]:
    """The channel, drained through a bed of this permeability."""
    tables = {
        "regions": {"fluid": {"type": "fluid"}, "porous": {"type": "porous", "K": K}},
        "boundaries": {"inlet": {"pressure": 1}, "bottom": {"pressure": 0}},
    }
    return partial(device, case="channel", n=32, mu=1e-3, exact=None, **tables)


def _ours(solver: str, *, ranks: int = 1, **keys: Any) -> Contender:
    keys |= {"structured": True, "K": K, "solver": solver}
    measure_case("warm-up", "darcy_stokes", **keys | {"n": 4})
    return partial(measure_case, solver, "darcy_stokes", ranks=ranks, **keys)


PARTS: dict[str, Callable[[argparse.Namespace], Outcome]] = {
    "2d-degree1": partial(contest, dim=2, degree=1, n=256),
    "2d-degree2": partial(contest, dim=2, degree=2, n=128),
    "3d-degree1": partial(contest, dim=3, degree=1, n=20),
    "3d-degree2": partial(contest, dim=3, degree=2, n=12, ngsolve=False),
    "crossflow": partial(device, case="crossflow"),
    "gas_channel": partial(device, case="gas_channel"),
    "fibre": partial(device, case="fibre"),
    "layered": _bed([1e-6, 1e-10]),
    "patchy": _bed("1e-8 * 10^(3 * sin(37*x + 3*sin(23*y)) * sin(51*y + 2*sin(17*x)))"),
    "gas_channel-refined": partial(device, case="gas_channel", refine=1),
    "fibre-refined": partial(device, case="fibre", refine=1),
    "fibre-refined-twice": fine_fibre,
    "growth": growth,
    "ranks": partial(ranks, degree=1, n=20),
    "ranks-degree2": partial(ranks, degree=2, n=14),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    parser.add_argument("--ngsolve", type=Path, help="a Python that has NGSolve")
    parser.add_argument("--small", action="store_true", help="tiny grids, to try the script")
    options = parser.parse_args()
    return max([report(name, *PARTS[name](options)) for name in options.parts or PARTS])


if __name__ == "__main__":
    raise SystemExit(main())

"""Flow with inertia in the spacer channel: iterations of ``multilevel``, and its time against MUMPS.

Run ``python -m benchmarks.inertia``, with any of the parts' names to choose among them.
"""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import mean
from typing import Any

from benchmarks.harness import Figure, Measurement, measure_case, report, speedup

type Outcome = tuple[list[Measurement], list[Figure]]

_NARROW = {"size": [7e-3, 1e-3, 0.5e-3, 0.25e-3, 1e-3], "probes": {}}


def _run(solver: str, reynolds: int, **keys: Any) -> Measurement:
    keys |= {"solver": solver, "parameters.speed": reynolds / 1000}
    return measure_case(f"{solver}, Re = {reynolds}, n = {keys['n']}", "darcy_stokes", "spacer", **keys)


def _per_step(run: Measurement) -> Figure:
    return Figure(
        f"iterations for each Newton step: {run.label}", mean(run.quantities["newton"]["linear_iterations"])
    )


def newton(sizes: tuple[int, int], **keys: Any) -> Outcome:
    """A mesh, and one with half its cells' size."""
    runs = [_run("multilevel", reynolds, n=n, **keys) for reynolds in (100, 300) for n in sizes]
    return runs, list(map(_per_step, runs))


def steps() -> Outcome:
    """The inflow swings by 30%, and the mean flow crosses a cell in each step."""
    inflow = {"boundaries.inlet": {"flow_rate": "speed * height * (1 + 0.3 * sin(2 * pi * t / 0.05))"}}
    runs = [
        _run("multilevel", 100, n=n, time={"end": 0.05, "steps": 5 * n, "initial": "steady"}, **inflow)
        for n in (8, 16)
    ]
    return runs, [
        Figure(f"iterations for each step: {run.label}", run.quantities["iterations_per_step"])
        for run in runs
    ]


def contest() -> Outcome:
    """In 3D at Re = 100."""
    _run("multilevel", 100, dim=3, n=3, **_NARROW)
    runs = fast, slow = [_run(solver, 100, dim=3, n=4) for solver in ("multilevel", "direct")]
    drops = [
        run.quantities["mean_pressure"]["inlet"] - run.quantities["mean_pressure"]["outlet"] for run in runs
    ]
    return runs, [
        _per_step(fast),
        speedup(fast, slow),
        Figure("peak memory of multilevel over direct's", fast.peak_mb / slow.peak_mb),
        Figure("difference in the pressure drop", abs(drops[0] / drops[1] - 1), tolerance=1e-5),
    ]


PARTS: dict[str, Callable[[], Outcome]] = {
    "2d": partial(newton, (8, 16)),
    "3d": partial(newton, (3, 6), dim=3, **_NARROW),
    "steps": steps,
    "contest": contest,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    return max([report(name, *PARTS[name]()) for name in parser.parse_args().parts or PARTS])


if __name__ == "__main__":
    raise SystemExit(main())

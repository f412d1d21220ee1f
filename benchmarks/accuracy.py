"""Darcy-Stokes at equal accuracy: the time to a given error in the inclusion's flow rate.

Run ``python -m benchmarks.accuracy``, with any of the parts' names to choose among them. Seamflow gets only
the accuracy, and its time is that of all levels, with the meshing and the estimates. NGSolve is given the
fastest degree and mesh that a search with the true value found, and its time is that of one solve.
"""

import argparse
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from benchmarks.harness import Figure, Measurement, fastest, measure_case, report
from benchmarks.known_flows import KNOWN_FLOWS
from benchmarks.peer import measure_ngsolve

K = 1e-6


@dataclass(frozen=True)
class Contest:
    """Each of the ``peers`` is a degree and a mesh of darcy_stokes_ngsolve.py."""

    dim: int
    accuracy: float
    peers: tuple[str, ...]
    rounds: int = 5


PARTS = {
    "2d-1e-3": Contest(2, 1e-3, ("3 --graded 4 0.25",)),
    "2d-1e-4": Contest(2, 1e-4, ("3 --graded 5 0.25",)),
    "2d-1e-5": Contest(2, 1e-5, ("4 --graded 8 0.35",)),
    "3d-2e-2": Contest(3, 2e-2, ("2 --graded 0 0.35",)),
    "3d-1e-2": Contest(3, 1e-2, ("2 --graded 1 0.35", "2 --bricks 1 0.2")),
    # The tetrahedra take 7 minutes and 13 GB here. None that were tried reach the next.
    "3d-5e-3": Contest(3, 5e-3, ("3 --graded 2 0.25", "3 --bricks 1 0.12"), rounds=1),
    "3d-2.5e-3": Contest(3, 2.5e-3, ("3 --bricks 1 0.12",), rounds=1),
}


def run(name: str, contest: Contest, python: Path | None) -> int:
    keys = {"dim": contest.dim, "K": K, "accuracy": contest.accuracy}
    solvers = ("auto", "direct")
    contenders = [partial(_all_levels, solver, **keys) for solver in solvers]
    for peer in contest.peers:
        degree, *mesh = peer.split()
        contenders.append(
            partial(measure_ngsolve, python, contest.dim, degree, K, *mesh, label=f"NGSolve {peer}")
        )
    contenders[0]()  # compiles the forms
    runs = fastest(contenders, rounds=contest.rounds)
    known = KNOWN_FLOWS["inclusion" if contest.dim == 2 else "inclusion-3d"].value
    figures = []
    for each in runs:
        error = abs(each.quantities["flux"]["outlet"] / known - 1)
        figures.append(
            Figure(f"error of {each.label}", error, contest.accuracy if each.label in solvers else None)
        )
    figures += [
        Figure(f"time of {each.label} over auto's", each.seconds / runs[0].seconds) for each in runs[1:]
    ]
    return report(name, runs, figures)


def _all_levels(solver: str, **keys: float) -> Measurement:
    """With every other stage counted as set-up."""
    found = measure_case(solver, "darcy_stokes", solver=solver, **keys)
    stages = {stage: found.stages[stage] for stage in ("assemble", "solve")}
    stages["setup"] = sum(found.stages.values()) - sum(stages.values())
    return replace(found, stages=stages)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    parser.add_argument("--ngsolve", type=Path, help="a Python that has NGSolve")
    options = parser.parse_args()
    return max([run(name, PARTS[name], options.ngsolve) for name in options.parts or PARTS])


if __name__ == "__main__":
    raise SystemExit(main())

"""The error estimates of Darcy-Stokes flow, against the true errors of the known flows.

Run ``python -m benchmarks.estimates``, on any number of ranks and with any of the flows' names. It exits
with 1 if a run claims an accuracy that it does not have.
"""

import argparse
import logging

from mpi4py import MPI

from app import load_case
from benchmarks.known_flows import KNOWN_FLOWS
from problems import PROBLEMS, Context

_DEVICES = [("inclusion", 2), ("inclusion", 3), ("filter", 2), ("crossflow", 2), ("fibre", 3), ("spacer", 2)]
_solve = PROBLEMS["darcy_stokes"].solve


def row(*cells: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def accuracies(names: list[str]) -> bool:
    """Whether every accuracy that a run claims is true."""
    row(
        "Flow", "Error of one mesh", "Estimate over it", "`accuracy`", "Unknowns", "Error", "Estimate over it"
    )
    row("---", *["---:"] * 6)
    honest = True
    for name in names:
        flow = KNOWN_FLOWS[name]
        error, estimate = flow.errors(_solve(flow.settings()).quantities)
        first = [name, f"{error:.1e}", f"{estimate / error:.2f}"]
        for accuracy in flow.accuracies:
            result = _solve(flow.settings(accuracy=accuracy))
            error, estimate = flow.errors(result.quantities)
            row(*first, f"{accuracy:.1e}", f"{result.unknowns:,}", f"{error:.1e}", f"{estimate / error:.2f}")
            honest &= error <= accuracy or not result.quantities["adaptation"]["met"]
            first = [""] * 3
    return honest


def costs() -> None:
    """The estimate's time over that of assembly, set-up and solve: the median of three runs."""
    row("Case", "Dimension", "Time added")
    row("---", "---:", "---:")
    for case, dim in _DEVICES:
        shares = []
        for _ in range(3):
            _solve(load_case("darcy_stokes", case, dim=dim), context := Context())
            solving = sum(context.seconds[stage] for stage in ("assemble", "setup", "solve"))
            shares.append(context.seconds["estimate"] / solving)
        row(case, dim, f"{sorted(shares)[1]:.0%}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flows", nargs="*", choices=list(KNOWN_FLOWS))
    flows = parser.parse_args().flows
    logging.disable(logging.WARNING)
    honest = accuracies(flows or list(KNOWN_FLOWS))
    if not flows:
        costs()
    return int(not honest)


if __name__ == "__main__":
    raise SystemExit(main())

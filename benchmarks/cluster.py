"""What the busiest rank sends and receives, as the problem grows with the number of ranks.

Run ``python -m benchmarks.cluster``, with the numbers of ranks to try. The case is a channel over a porous
bed, with pores wide enough to need the interface operator, and it is read from XDMF. It gets longer with
the ranks, so each keeps its cells, its part of the interface and its two neighbours. With ``--plane`` it
grows in width too, and a rank has up to eight neighbours. Counts do not depend on the machine's load.

The interface is solved by multigrid, as a large one is. With ``--factors`` it is solved as a small one is.
"""

import argparse
import math
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import tomli_w

from benchmarks.processes import call
from benchmarks.traffic import Meter, Traffic, call_counted

_PARTS = {
    "mesh": "Read, check and partition",
    "assemble": "Assemble",
    "setup": "Set up the volume",
    "interface setup": "Set up the interface",
    "solve": "An iteration, in the volume",
    "interface solve": "An iteration, on the interface",
    "results": "Results",
    "refine": "Refine along the interface",
}
_FIGURES: Mapping[str, tuple[str, float]] = {
    "bytes": ("kB to and from other ranks", 1000),
    "messages": ("Messages to and from other ranks", 1),
    "partners": ("Ranks at their other ends", 1),
    "collectives": ("Collective calls", 1),
    "collective_bytes": ("kB in collective calls", 1000),
    "largest_collective": ("kB in the largest collective call", 1000),
}


@dataclass(frozen=True)
class Run:
    unknowns: int
    iterations: int
    flow_rate: float
    traffic: Mapping[str, Traffic]


def write_case(folder: Path, n: int, length: float, width: float) -> Path:
    """The channel's case file, and its mesh beside it. It is 1 high, and the lower half is the bed."""
    from mpi4py import MPI

    from dolfinx.io import XDMFFile
    from dolfinx.mesh import meshtags

    from meshes import Geometry, generate

    geometry = Geometry.named("channel", n=n, size=(length, 0.5, 0.5, width), structured=True)
    domain = generate(MPI.COMM_SELF, geometry)
    with XDMFFile(MPI.COMM_SELF, folder / "channel.xdmf", "w") as file:
        file.write_mesh(domain.mesh)
        for name, dim, groups in (("cells", 3, domain.regions), ("facets", 2, domain.boundaries)):
            entities = np.concatenate([group.entities for group in groups])
            numbers = np.concatenate([np.full(len(g.entities), g.number, np.int32) for g in groups])
            tags = meshtags(domain.mesh, dim, np.sort(entities), numbers[entities.argsort()])
            tags.name = name
            file.write_meshtags(tags, domain.mesh.geometry)
    case = {
        "mesh": "channel.xdmf",
        "K": 1e-2,
        "degree": 1,
        "solver": "multilevel",
        "regions": {"1": {"type": "fluid"}, "2": {"type": "porous"}},
        "boundaries": {"1": {"pressure": length}, "2": {"pressure": 0}},
    }
    (folder / "channel.toml").write_text(tomli_w.dumps(case))
    return folder / "channel.toml"


def count(ranks: int, n: int, length: float, width: float, *, multigrid: bool = True) -> Run:
    """Solve the channel on fresh ranks."""
    with tempfile.TemporaryDirectory() as folder:
        case = call(partial(write_case, Path(folder), n, length, width))
        return call_counted(partial(_solve, case, multigrid), ranks=ranks)


def _solve(case: Path, multigrid: bool) -> Run:
    from app import load_case
    from meshes.adaptation.local import refine_at
    from problems import Context
    from problems.darcy_stokes.flow import Flow
    from problems.darcy_stokes.solving import multilevel
    from solvers import FractionalInverse
    from solvers.core.options import default_options

    meter = Meter()

    def booked(account: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            outer = meter.account
            meter.open(account)
            result = function(*arguments, **keywords)
            meter.open(outer)
            return result

        return wrapper

    with (
        default_options("interface_", {"multigrid": multigrid}),
        patch.object(
            multilevel, "interface_inverse", booked("interface setup", multilevel.interface_inverse)
        ),
        patch.object(FractionalInverse, "apply", booked("interface solve", FractionalInverse.apply)),
    ):
        flow = Flow(load_case("darcy_stokes", str(case)), Context(on_stage=meter.open))
        flow.solve()
        result = flow.result()
    mesh = flow.domain.mesh
    heights = mesh.geometry.x[mesh.geometry.dofmaps[0][: mesh.topology.index_map(3).size_local], 1]
    meter.open("refine")
    refine_at(flow.domain, (abs(heights) < 1e-9).astype(int))
    return Run(result.unknowns, result.solver.iterations, result.quantities["flux"]["2"], meter.read())


def _print(runs: Mapping[int, Run]) -> None:
    def table(title: str, rows: Mapping[str, list[str]]) -> None:
        print(f"\n| {title} | " + " | ".join(f"{ranks} ranks" for ranks in runs) + " |")
        print("|---|" + "---:|" * len(runs))
        for label, cells in rows.items():
            print(f"| {label} | {' | '.join(cells)} |")

    def cell(run: Run, part: str, figure: str) -> str:
        if part not in run.traffic:
            return ""
        value = getattr(run.traffic[part], figure) / _FIGURES[figure][1]
        if part.endswith("solve") and figure not in ("partners", "largest_collective"):
            value /= run.iterations
        return f"{value:,.1f}" if 0 < value < 10 and value % 1 else f"{value:,.0f}"

    sizes = {key: [f"{getattr(run, key):,}" for run in runs.values()] for key in ("unknowns", "iterations")}
    table("", {key.capitalize(): cells for key, cells in sizes.items()})
    for figure, (title, _) in _FIGURES.items():
        table(
            title,
            {label: [cell(run, part, figure) for run in runs.values()] for part, label in _PARTS.items()},
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ranks", type=int, nargs="*", default=[2, 4, 8, 16])
    parser.add_argument("--n", type=int, default=8, help="a rank has n^3 boxes of six cells")
    parser.add_argument("--plane", action="store_true")
    parser.add_argument("--factors", action="store_true")
    arguments, runs = parser.parse_args(), {}
    for ranks in arguments.ranks:
        width = max(k for k in range(1, math.isqrt(ranks) + 1) if ranks % k == 0) if arguments.plane else 1
        runs[ranks] = count(ranks, arguments.n, ranks / width, width, multigrid=not arguments.factors)
    _print(runs)


if __name__ == "__main__":
    main()

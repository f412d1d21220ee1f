"""Flows with inertia against published values, in runs that are too long for the tests.

python -m benchmarks.flow_references [cylinder] [wakes]
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from problems import PROBLEMS
from problems.darcy_stokes.settings import CaseSettings

_WIDE_STREAM = """
SetFactory("OpenCASCADE");
Rectangle(1) = {-60, 0, 0, 120, 60}; Disk(2) = {0, 0, 0, 0.5};
BooleanIntersection(3) = {Surface{2}; Delete;}{Surface{1};};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{3};};
Coherence;
body() = Surface In BoundingBox{-1, -1, -1, 1, 1, 1}; stream() = Surface{:}; stream() -= body();
Physical Surface("body") = body(); Physical Surface("stream") = stream();
Field[1] = MathEval; Field[1].F = "0.012 + 0.1 * Abs(Sqrt(x^2 + y^2) - 0.5)"; Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0; Mesh.ElementOrder = 2;
"""


def _solve(**keys: Any) -> Any:
    return PROBLEMS["darcy_stokes"].solve(CaseSettings(**keys))


def _show(name: str, found: float, published: float) -> None:
    print(f"{name:34}{found:10.5f}{published:10.5f}{found / published - 1:+9.2%}", flush=True)


def cylinder() -> None:
    """Benchmark 2D-3 of Schaefer and Turek."""
    inflow = {"velocity": ["6 * sin(pi * t / 8) * y * (0.41 - y) / 0.41^2", 0]}
    history = _solve(
        geometry="cylinder", n=32, mu=1e-3, rho=1, regions={"fluid": {"type": "fluid"}}, solver="direct",
        boundaries={"inlet": inflow, "outlet": {"pressure": 0}}, time={"end": 8, "steps": 4800},
        probes={"front": (0.15, 0.2), "back": (0.25, 0.2)},
    ).curves["history"]  # fmt: skip
    drag, lift = (20 * np.array(history[f"forces.cylinder.{axis}"]) for axis in "xy")
    _show("greatest drag", drag.max(), 2.95092)
    _show("its time", history["time"][drag.argmax()], 3.93625)
    _show("greatest lift", lift.max(), 0.47795)
    _show(
        "last pressure difference",
        history["probes.front.pressure"][-1] - history["probes.back.pressure"][-1],
        -0.1116,
    )


def wakes() -> None:
    """A Brinkman cylinder of porosity 0.7 at Re = 20, after Yu and others (2011). Half of it is meshed.

    The wake is measured from the body to the end of the reversed flow.
    """
    x = np.linspace(0.51, 1.8, 130)
    boundaries = {
        "inlet": {"where": "x == -60", "velocity": (1, 0)},
        "outlet": {"where": "x == 60", "pressure": 0},
        "sides": {"where": "y == 0 or y == 60", "slip": True},
    }
    with tempfile.TemporaryDirectory() as folder:
        (mesh := Path(folder) / "stream.geo").write_text(_WIDE_STREAM)
        for K, published in ((1e-5, 0.903), (1e-4, 0.878), (1e-3, 0.816), (5e-3, 0.425)):
            body = {"type": "brinkman", "K": K, "porosity": 0.7, "forchheimer": "1.75 / sqrt(150 * 0.7^3)"}
            probes = _solve(
                mesh=mesh, rho=20, regions={"stream": {"type": "fluid"}, "body": body}, boundaries=boundaries,
                probes={str(i): (place, 0) for i, place in enumerate(x)}, solver="direct",
            ).quantities["probes"]  # fmt: skip
            u = np.array([probe["velocity"][0] for probe in probes.values()])
            turns = [
                x[i] - u[i] * (x[i + 1] - x[i]) / (u[i + 1] - u[i])
                for i in np.flatnonzero(u[1:] * u[:-1] < 0)
            ]
            _show(f"K = {K:g}: the wake's length", turns[-1] - 0.5, published)


def main() -> None:
    parts = {"cylinder": cylinder, "wakes": wakes}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", choices=parts)
    print(f"{'':34}{'here':>10}{'published':>10}")
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()

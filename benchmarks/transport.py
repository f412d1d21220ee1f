"""Transport: SORAS against FreeFEM's ffddm, and ``auto`` against MUMPS.

Run ``python -m benchmarks.transport``, with any of ``ffddm``, ``2d``, ``cube`` and ``strip`` to choose
parts. The first needs Debian's freefem++, libfreefem++ and libfreefem++-dev.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness import Figure, Measurement, measure_case, report, speedup

type Outcome = tuple[list[Measurement], list[Figure]]

VISCOSITIES = (1.0, 0.001)
ORDERINGS = {"AMF": 2, "METIS": 5, "QAMD": 6}  # MUMPS's ICNTL(7); AMD, PORD and SCOTCH are no faster
SCRIPTS = Path(os.environ.get("FF_INCLUDEPATH", "/usr/include/freefem++/idp"))
PLUGINS = os.environ.get("FF_LOADPATH", "/usr/lib/freefem++")


def against_ffddm(small: bool) -> Outcome:
    """The paper's first problem: 5 strips, overlap 4h, PU2. Both sides time everything after the mesh."""
    if not shutil.which("FreeFem++-mpi") or not (SCRIPTS / "ffddm.idp").exists():
        raise SystemExit("FreeFEM is missing. Install it, or name the other parts: 2d cube strip.")
    n, repeats = (10, 1) if small else (60, 3)
    keys: dict[str, Any] = {"solver": "soras", "rtol": 1e-6}
    measure_case("warm-up", "transport", n=10, **keys)
    runs, figures = [], []
    for nu in VISCOSITIES:
        ours = measure_case(f"soras, nu={nu:g}", "transport", n=n, nu=nu, repeats=repeats, **keys)
        theirs = min((_ffddm(n, nu) for _ in range(repeats)), key=lambda run: run.seconds)
        runs += [ours, theirs]
        figures += [speedup(ours, theirs), _agreement(ours, theirs, 1e-3)]
    return runs, figures


def against_mumps_in_2d(small: bool) -> Outcome:
    """A million unknowns on the strip, against the faster of MUMPS's two best orderings."""
    runs, figures = [], []
    for nu in VISCOSITIES:
        ours, *theirs = _contest(f"nu={nu:g}", ["AMF", "QAMD"], n=20 if small else 448, nu=nu)
        runs += [ours, *theirs]
        figures += _figures(ours, min(theirs, key=_solver_seconds))
    return runs, figures


def against_mumps_in_3d(small: bool, *, length: float, n: int) -> Outcome:
    """300,000 unknowns in a box of 0.2 by 0.2 by ``length``. A long one favours MUMPS."""
    runs, figures = [], []
    for nu in VISCOSITIES:
        ours, theirs = _contest(
            f"nu={nu:g}", ["METIS"], dim=3, size=[length, 0.2, 0.2], n=6 if small else n, nu=nu
        )
        runs += [ours, theirs]
        memory = Figure("  peak memory over MUMPS's", ours.peak_mb / theirs.peak_mb)
        figures += [*_figures(ours, theirs), memory]
    return runs, figures


def _contest(label: str, orderings: list[str], **keys: Any) -> list[Measurement]:
    tiny: dict[str, Any] = keys | {"n": 4, "solver": "multigrid"}
    measure_case("warm-up", "transport", **tiny)
    runs = [measure_case(f"auto, {label}", "transport", **keys)]
    for name in orderings:
        options = f"-direct_mat_mumps_icntl_7 {ORDERINGS[name]}"
        runs.append(
            measure_case(f"MUMPS {name}, {label}", "transport", solver="direct", petsc=options, **keys)
        )
    return runs


def _figures(ours: Measurement, theirs: Measurement) -> list[Figure]:
    """The solvers share their assembly, so the first ratio is that of set-up and solve."""
    ratio = _solver_seconds(theirs) / _solver_seconds(ours)
    return [
        Figure(f"speed-up of {ours.label} over {theirs.label}", ratio),
        Figure("  with assembly", theirs.seconds / ours.seconds),
        _agreement(ours, theirs, 1e-6),
    ]


def _solver_seconds(run: Measurement) -> float:
    return run.stages["setup"] + run.stages["solve"]


def _agreement(ours: Measurement, theirs: Measurement, tolerance: float) -> Figure:
    difference = abs(ours.quantities["maximum"] / theirs.quantities["maximum"] - 1)
    return Figure("  relative difference of the maxima", difference, tolerance)


def _ffddm(n: int, nu: float) -> Measurement:
    script = Path(__file__).with_name("transport_ffddm.edp").resolve()
    options = f"-nw -ns -nu {nu} -across {n} -seqddm 5 -ffddm_overlap 2 -ffddm_schwarz_method soras"
    with tempfile.TemporaryDirectory() as folder:
        # Debian has no MUMPS_mpi plug-in. Without it, ffddm factorises with UMFPACK.
        for source in SCRIPTS.glob("*.idp"):
            Path(folder, source.name).write_bytes(source.read_bytes().replace(b'load "MUMPS_mpi"', b""))
        variables = {"FF_INCLUDEPATH": folder, "FF_LOADPATH": PLUGINS, "OMP_NUM_THREADS": "1"}
        command = ["FreeFem++-mpi", str(script), *options.split()]
        with subprocess.Popen(
            command, cwd=folder, env=os.environ | variables, stdout=subprocess.PIPE, text=True
        ) as run:
            output = run.stdout.read() if run.stdout else ""
            usage = os.wait4(run.pid, 0)[2]
    if "RESULT" not in output:
        raise SystemExit(f"FreeFEM failed:\n{output}")
    *seconds, unknowns, iterations, maximum = output.rpartition("RESULT")[2].split()[:6]
    return Measurement(
        label=f"ffddm, nu={nu:g}",
        ranks=1,
        stages=dict(zip(("assemble", "setup", "solve"), map(float, seconds), strict=True)),
        peak_mb=usage.ru_maxrss / 1024,
        unknowns=int(unknowns),
        iterations=int(iterations),
        quantities={"maximum": float(maximum)},
    )


PARTS: dict[str, Callable[[bool], Outcome]] = {
    "ffddm": against_ffddm,
    "2d": against_mumps_in_2d,
    "cube": partial(against_mumps_in_3d, length=0.2, n=66),
    "strip": partial(against_mumps_in_3d, length=1.0, n=39),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    parser.add_argument("--small", action="store_true", help="tiny meshes, to try the script")
    arguments = parser.parse_args()
    codes = [report(f"Transport: {name}", *PARTS[name](arguments.small)) for name in arguments.parts or PARTS]
    raise SystemExit(max(codes))

"""What the default run spends outside its solve, against the time to import the libraries that it uses."""

import json
import tempfile
import time
from pathlib import Path

from benchmarks.harness import TIMED_STAGES, Figure, Measurement, report
from benchmarks.processes import run_python
from problems import PROBLEMS

REPEATS = 5
SOLVING = "mpi4py.MPI, dolfinx.fem.petsc, gmsh, scipy.sparse, baryrat"
ALL = (
    f"{SOLVING}, h5py, matplotlib.figure, matplotlib.backends.backend_agg, pydantic.main, click, rich.console"
)


def wall_seconds(*arguments: object) -> float:
    start = time.perf_counter()
    run_python(arguments).check_returncode()
    return time.perf_counter() - start


def default_run(folder: Path, *flags: str) -> tuple[float, Measurement]:
    """The seconds of the whole process less assembly, set-up and solve, and the run's own figures."""
    command = next(iter(PROBLEMS))
    seconds = wall_seconds("-m", "app", command, "--out", folder, *flags)
    summary = json.loads((folder / "summary.json").read_text())
    run = Measurement(
        label=" ".join([command, *flags]),
        ranks=1,
        stages=summary["seconds"],
        peak_mb=summary["peak_memory_mb"],
        unknowns=summary["unknowns"],
        iterations=summary["solver"]["iterations"],
    )
    return seconds - sum(run.stages[stage] for stage in TIMED_STAGES), run


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        default_run(Path(name))  # fills the form cache
        rounds = [
            (
                wall_seconds("-c", f"import {ALL}"),
                wall_seconds("-c", f"import {SOLVING}"),
                default_run(Path(name)),
            )
            for _ in range(REPEATS)
        ]
        with_report, without = zip(
            *(
                [
                    wall_seconds("-m", "app", "darcy_stokes", "--out", name, *flags)
                    for flags in ([], ["--no-report"])
                ]
                for _ in range(REPEATS)
            ),
            strict=True,
        )
    imports, solving_imports = (min(figures[index] for figures in rounds) for index in (0, 1))
    overhead, run = min((figures[2] for figures in rounds), key=lambda pair: pair[0])
    figures = [
        Figure("seconds to import all libraries", imports),
        Figure("seconds to import those that mesh and solve", solving_imports),
        Figure("seconds of the run outside assembly, set-up and solve", overhead),
        *(
            Figure(f"  of which {stage}", run.stages.get(stage, 0.0))
            for stage in ("mesh", "compile", "results", "write")
        ),
        Figure("ratio to importing all libraries", overhead / imports),
        Figure("ratio to importing those that mesh and solve", overhead / solving_imports),
        Figure("the whole run over the same with --no-report", min(with_report) / min(without)),
        Figure("seconds for --help", min(wall_seconds("-m", "app", "--help") for _ in range(REPEATS))),
    ]
    return report("Start-up, meshing, pictures and files", [run], figures)


if __name__ == "__main__":
    raise SystemExit(main())

"""Running darcy_stokes_ngsolve.py, in an environment of its own."""

import json
import subprocess
import sys
import venv
from functools import cache
from pathlib import Path

from benchmarks.harness import Measurement
from benchmarks.processes import ROOT

NGSOLVE = "ngsolve==6.2.2608"


def measure_ngsolve(python: Path | None, *arguments: object, label: str = "NGSolve") -> Measurement:
    """With the script's ``arguments``. Without a ``python`` that has NGSolve, the first call installs it."""
    script = Path(__file__).with_name("darcy_stokes_ngsolve.py")
    command = [python or _environment(), script, *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return Measurement(label=label, ranks=1, **json.loads(output.splitlines()[-1]))


@cache
def _environment() -> Path:
    folder = ROOT / ".venv-ngsolve"
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", NGSOLVE], check=True, stdout=sys.stderr)
    return python

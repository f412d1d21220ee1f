"""The versions of Seamflow and of the libraries that shape its results."""

import platform
import tomllib
from functools import cache
from pathlib import Path

from mpi4py import MPI


def own_version() -> str | None:
    """A checkout's own word comes first: it may not be installed, or not at this version."""
    project = Path(__file__).parents[1] / "pyproject.toml"
    declared = tomllib.loads(project.read_text("utf-8")).get("project", {}) if project.is_file() else {}
    return declared.get("version") if declared.get("name") == "seamflow" else _installed("seamflow")


@cache
def versions() -> dict[str, str | None]:
    import dolfinx
    from petsc4py import PETSc

    return {
        "seamflow": own_version(),
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split()),
        **{name: _installed(name) for name in ("gmsh", "numpy", "scipy", "baryrat")},
    }


def _installed(name: str) -> str | None:
    from importlib import metadata

    return next((found.version for found in metadata.distributions(name=name)), None)

"""Whether a folder already holds the result that a run would give."""

from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.output.publish import read_index
from app.run import SUMMARY, case_of
from app.versions import versions
from meshes.collective import on_root
from meshes.errors import MeshError
from problems.toolkit.case.settings import Settings


class EarlierRuns:
    """The results of an earlier sweep. Each mesh file is read once, however many runs have used it."""

    def __init__(self, comm: MPI.Intracomm, *, fields: bool) -> None:
        self._comm, self._fields, self._digest = comm, fields, cache(_digest)

    def find(self, folder: Path, settings: Settings) -> dict[str, Any] | None:
        """The folder's summary, if its case, meshes and versions still hold, and its files. Collective."""
        present = versions()  # the first call starts PETSc, which needs every rank

        def look() -> dict[str, Any] | None:
            summary = read_index(folder / SUMMARY)
            holds = (
                summary.get("case") == case_of(settings)
                and summary.get("versions") == present
                and (summary["files"] != [SUMMARY] or not self._fields)
                and all((folder / name).is_file() for name in summary["files"])
                and "meshes" in summary
                and all(self._digest(path) == digest for path, digest in summary["meshes"].items())
            )
            return summary if holds else None

        return on_root(self._comm, look)


def _digest(path: str) -> str | None:
    from meshes.sources import digest_of

    try:
        return digest_of(path)
    except MeshError:  # the run that follows reports it
        return None

"""Whether a folder already holds the result that a run would give."""

from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.output.publish import read_index
from app.run import SUMMARY, case_of
from app.versions import versions
from meshes.collective import on_root
from meshes.errors import MeshError
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.settings import Settings


class EarlierRuns:
    """The results of an earlier sweep. Each mesh file is read once, however many runs have used it."""

    def __init__(self, comm: MPI.Intracomm, *, fields: bool) -> None:
        self._comm, self._fields = comm, fields

    def find(self, folder: Path, settings: Settings) -> dict[str, Any] | None:
        """The folder's summary, if its case, inputs and versions still hold, and its files. Collective."""
        present = versions()  # the first call starts PETSc, which needs every rank

        def look() -> dict[str, Any] | None:
            summary = read_index(folder / SUMMARY)
            holds = (
                summary.get("case") == case_of(settings)
                and summary.get("versions") == present
                and (summary["files"] != [SUMMARY] or not self._fields)
                and all((folder / name).is_file() for name in summary["files"])
                and "meshes" in summary
                and summary["meshes"] == self._digests(settings)
            )
            return summary if holds else None

        return on_root(self._comm, look)

    def _digests(self, settings: Settings) -> dict[str, str] | None:
        from problems.toolkit.fem.inputs import digests

        try:
            return digests(settings, self._digest_of_mesh)
        except (MeshError, CaseError, OSError):  # the run that follows reports it
            return None

    @cached_property
    def _digest_of_mesh(self) -> Callable[..., str]:
        from meshes.sources import digest_of

        return cache(digest_of)

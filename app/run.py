"""One run: solve a case, and publish its results."""

import gc
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.case import SUMMARY_FORMAT, find_problem
from app.checkpoints.keeper import Keeper
from app.failures import Interrupted
from app.output.publish import check_destination, listing, publishing
from app.output.tables import plain, write_json
from app.terminal import listening
from app.versions import versions
from meshes.collective import on_root
from problems.toolkit.case.context import Context
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.memory import peak_megabytes
from problems.toolkit.case.result import Result
from problems.toolkit.case.settings import Settings

SUMMARY, REPORT = "summary.json", "report.html"

_STAGES = ("mesh", "compile", "assemble", "setup", "solve", "write")


def run_case(
    command: str,
    settings: Settings,
    out: str | Path,
    *,
    fields: bool = True,
    report: bool = True,
    context: Context | None = None,
    resume: bool = False,
) -> dict[str, Any]:
    """Solve a case from ``load_case``, write its results to the folder ``out``, and return its summary.

    Without ``fields`` only ``summary.json`` is written, and without ``report`` no ``report.html``. If
    anything fails, the folder keeps its earlier result. With ``resume`` a run in time continues from the
    checkpoint that an unfinished one has left in ``out``. Collective.
    """
    context = context or Context()
    comm, out = context.comm, Path(out).absolute()
    check_destination(out, comm)
    with collected_warnings() as warnings, _checkpoints(command, settings, out, context, resume):
        result = find_problem(command).solve(settings, context)
        with publishing(out, SUMMARY, comm) as draft:
            write_report = None
            with context.stage("write"):
                if fields:
                    write_report = _write_fields(command, settings, result, draft, out, comm, report)
            memory = peak_megabytes(comm)

            def write_summary() -> dict[str, Any]:
                files = sorted(listing(draft, SUMMARY) + [REPORT] * bool(write_report))
                summary = _summary(command, settings, result, context, memory, warnings, files)
                write_json(draft / SUMMARY, summary)
                if write_report:
                    write_report(summary)
                return summary

            return on_root(comm, write_summary)


@contextmanager
def _checkpoints(
    command: str, settings: Settings, out: Path, context: Context, resume: bool
) -> Iterator[None]:
    """Give the context checkpoints in ``out``, and remove them if the block succeeds."""
    if not find_problem(command).resumes:
        if resume:
            raise CaseError(f"A run of '{command}' leaves no checkpoint, so it cannot be resumed.")
        yield
        return
    keeper, earlier, finished = Keeper(out, settings, context), context.checkpoints, False
    try:
        if resume:
            keeper.resume()
        context.checkpoints = keeper
        yield
        finished = True
    finally:
        context.checkpoints = earlier
        keeper.close(finished=finished)
    if keeper.stop_is_pending:
        raise Interrupted(f"Interrupted in the last step, so the run has finished. Its results are in {out}.")


def _write_fields(
    command: str,
    settings: Settings,
    result: Result,
    draft: Path,
    out: Path,
    comm: MPI.Intracomm,
    report: bool,
) -> Callable[[dict[str, Any]], None] | None:
    """Write all that needs the fields. Return what writes the report, on the first rank, from the summary."""
    from app.output.fields import write_fields
    from app.output.lines import Profiles
    from app.report.page import can_write_report, write_report
    from app.report.scenes import Scenes

    report = report and can_write_report()
    profiles, scenes = Profiles(settings.lines), Scenes(len(result.grids))
    recorders = [profiles.record, scenes.record] if report else [profiles.record]
    write_fields(result, f"{command}, {result.unknowns:,} unknowns", draft, out, comm, recorders)
    on_root(comm, lambda: profiles.write(draft, taken=result.curves))

    def finish(summary: dict[str, Any]) -> None:
        lines = [plot for row in profiles.plots() for plot in row]
        write_report(draft / REPORT, summary, result, scenes.data(), lines)

    return finish if report else None


def release_memory() -> None:
    """Between two runs in one process: free what the first left, and start a new peak. Collective."""
    gc.collect()
    if petsc := sys.modules.get("petsc4py.PETSc"):
        petsc.garbage_cleanup()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def case_of(settings: Settings) -> dict[str, Any]:
    """The keys that were given, from which ``load_case`` makes the same settings again."""
    return settings.model_dump(mode="json", by_alias=True, exclude_unset=True)


def _summary(
    command: str,
    settings: Settings,
    result: Result,
    context: Context,
    memory: float,
    warnings: list[str],
    files: list[str],
) -> dict[str, Any]:
    solver = asdict(result.solver)
    history = solver.pop("history")
    seconds = dict.fromkeys(_STAGES, 0.0) | context.seconds
    summary = {
        "format": SUMMARY_FORMAT,
        "problem": command,
        "unknowns": result.unknowns,
        "ranks": context.comm.size,
        "solver": solver,
        "seconds": {stage: round(value, 4) for stage, value in seconds.items()},
        "peak_memory_mb": round(memory),
        **result.quantities,
        "boundaries": result.boundaries,
        "warnings": warnings,
        "finished": datetime.now().astimezone().isoformat(timespec="seconds"),
        "files": files,
        "case": case_of(settings),
        "settings": settings.model_dump(mode="json", by_alias=True),
        "meshes": context.meshes,
        "versions": versions(),
        "history": [float(f"{residual:.4g}") for residual in history],
    }
    return plain(summary)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that gains each warning logged inside the block, once."""
    messages: list[str] = []

    def collect(level: int, message: str) -> None:
        if level >= logging.WARNING and message not in messages:
            messages.append(message)

    with listening(collect):
        yield messages

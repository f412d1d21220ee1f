"""``reproduce``: run the papers' modules, and print and save what they yield."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import get_args

from mpi4py import MPI

import click

from app.case_errors import suggest
from app.commands.flags import output_options
from app.failures import INTERRUPTED, Failures
from app.output.publish import check_destination, listing, publishing
from app.output.tables import write_json
from app.reproduce import PAPERS, Figure, Part, Size, Study, Table
from app.reproduce.report import as_record, print_table, save
from app.run import release_memory
from app.terminal import Terminal
from meshes.collective import on_root
from problems.toolkit.case.errors import CaseError

_LIST = "\n".join(f"{name}: {summary}" for name, summary in PAPERS.items())


@click.command(
    "reproduce",
    help="Recompute a paper's tables and figures, measured beside published. PAPER is 'all', or one of:"
    f"\n\n\b\n{_LIST}",
    params=[
        click.Argument(["paper"]),
        click.Option(
            ["--size"],
            type=click.Choice(get_args(Size.__value__)),
            default="quick",
            help="How large to go: quick (the default), medium, or full, which is the paper's own size.",
        ),
        click.Option(
            ["--only"], multiple=True, metavar="PART", help="Compute only these parts, such as table1."
        ),
        click.Option(
            ["--max-unknowns"],
            type=click.IntRange(min=1),
            metavar="N",
            help="The largest problem to solve, for the papers that take it.",
        ),
        click.Option(["--list", "list_parts"], is_flag=True, help="List the parts, and compute nothing."),
        *output_options("results/reproduce"),
    ],
)
@click.pass_obj
def command(
    failures: Failures,
    paper: str,
    size: Size,
    max_unknowns: int | None,
    only: tuple[str, ...],
    list_parts: bool,
    out: Path,
    quiet: bool,
) -> None:
    parts = _choose(paper, [name.strip() for names in only for name in names.split(",")])
    if list_parts:
        click.echo("\n".join(f"{name} {part}" for name, part in parts))
        return
    check_destination(out.absolute(), MPI.COMM_WORLD)
    codes = []
    study = Study(size=size, max_unknowns=max_unknowns)
    with Terminal(quiet=quiet, notes=False) as terminal:
        papers = dict.fromkeys(name for name, _ in parts)
        fixed = [name for name in papers if not getattr(_module(name), "TAKES_MAX_UNKNOWNS", False)]
        if max_unknowns and fixed:
            terminal.warn(f"--max-unknowns has no effect on {', '.join(fixed)}. Use --size there.")
        for (name, part), compute in parts.items():
            try:
                _run(terminal, name, part, compute, study, (out / name).absolute())
            except Exception as error:
                failure = failures.settle(error)
                terminal.warn(f"{name} {part}: {failure.message}", "Error")
                codes.append(failure.code)
                if failure.code == INTERRUPTED:
                    break
            release_memory()
    if len(codes) < len(parts):
        terminal.print(f"Results in {out if paper == 'all' else out / paper}")
    if codes:
        raise click.exceptions.Exit(codes[0])


def _module(paper: str) -> ModuleType:
    return import_module(f"app.reproduce.{paper}")


def _choose(paper: str, only: list[str]) -> dict[tuple[str, str], Part]:
    if paper != "all" and paper not in PAPERS:
        raise CaseError(f"There is no paper '{paper}'." + suggest(paper, [*PAPERS, "all"]))
    parts = {
        (name, part): compute
        for name in (PAPERS if paper == "all" else [paper])
        for part, compute in _module(name).PARTS.items()
    }
    known = dict.fromkeys(part for _, part in parts)
    for part in only:
        if part not in known:
            raise CaseError(f"'{paper}' has no part '{part}'. Choose from: {', '.join(known)}.")
    return {key: compute for key, compute in parts.items() if not only or key[1] in only}


def _run(terminal: Terminal, paper: str, part: str, compute: Part, study: Study, folder: Path) -> None:
    """Each part is published on its own, so that a long study keeps the parts that it has finished."""
    study = replace(study, progress=lambda text: terminal.progress(f"{paper} {part}: {text}"))
    study.progress("starting")
    items: list[Table | Figure] = []
    for item in compute(study):
        items.append(item)
        if isinstance(item, Table):
            print_table(terminal, paper, item)
        else:
            terminal.print(f"{paper}: {item.title}\nDrawn in {item.name}.png\n")
    index = f"{part}.json"

    def write() -> None:
        for item in items:
            save(item, draft)
        tables = [as_record(item) for item in items if isinstance(item, Table)]
        record = {
            "format": 1,
            "paper": paper,
            "size": study.size,
            "max_unknowns": study.max_unknowns,
            "ranks": study.comm.size,
            "tables": tables,
        }
        write_json(draft / index, record | {"files": listing(draft, index)})

    with publishing(folder, index, study.comm) as draft:
        on_root(study.comm, write)

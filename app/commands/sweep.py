"""``sweep``: one run for each combination of listed values."""

import itertools
import math
import re
from pathlib import Path
from typing import Any

from mpi4py import MPI

import click

from app.case import load_case
from app.case_text import DECIMAL_COMMA
from app.commands import Commands
from app.commands.flags import case_options, given_texts, no_fields_option, output_options, value_of
from app.failures import BAD_INPUT, INTERRUPTED, Failure, Failures
from app.output.publish import check_destination, read_index
from app.output.sweep_report import Point, overview, publish_sweep
from app.run import SUMMARY, case_of, release_memory, run_case
from app.terminal import Terminal, table
from meshes.collective import on_root, shared_errors
from problems.errors import CaseError
from problems.registry import PROBLEMS, Problem
from problems.settings import Settings

MAX_RUNS = 10_000

_HELP = """Run a problem once for each combination of listed values.

List values with commas or spaces, as in '--n 8,16 --degree 1 2' or '--set rtol=1e-6,1e-8'. Each run gets a
folder of its own, and sweep.csv and sweep.png compare them. A run that fails does not stop the others.
"""


class _ListingCommand(click.Command):
    """Reads ``--n 8 16`` as ``--n 8 --n 16``."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        repeatable = {name for parameter in self.params if parameter.multiple for name in parameter.opts}
        spread: list[str] = []
        for argument in args:
            if len(spread) > 1 and spread[-2] in repeatable and not re.match(r"-[-a-zA-Z]", argument):
                flag, previous = spread[-2:]
                if flag == "--set" and "=" not in argument:
                    argument = f"{previous.partition('=')[0]}={argument}"
                spread.append(flag)
            spread.append(argument)
        return super().parse_args(ctx, spread)


def _sweep_command(name: str) -> click.Command:
    problem = PROBLEMS[name]

    @click.pass_obj
    def sweep(
        failures: Failures,
        out: Path,
        no_fields: bool,
        quiet: bool,
        resume: bool,
        plot: tuple[str, ...],
        **parameters: Any,
    ) -> None:
        comm = MPI.COMM_WORLD
        with Terminal(quiet=quiet, notes=False) as terminal:
            plan = _plan(problem, parameters)
            check_destination(out.absolute(), comm)
            points = [point for point, _ in plan]
            for point in points:
                if point.failure:
                    terminal.warn(f"{point.label}: {point.failure.message}", "Error")
            for number, (point, settings) in enumerate(plan, 1):
                if settings is None:
                    continue
                label, folder = f"[{number}/{len(plan)}] {point.label}: ", out / point.folder
                point.summary = _finished(folder, settings, not no_fields) if resume else None
                terminal.progress(f"{label}starting")
                try:
                    point.summary = point.summary or run_case(
                        name, settings, folder, fields=not no_fields, context=terminal.context(label)
                    )
                    terminal.print(f"{label}solved in {sum(point.summary['seconds'].values()):.2f} s")
                except Exception as error:
                    point.failure = failures.settle(error)
                    if point.failure.code == INTERRUPTED:
                        raise
                    terminal.warn(f"{point.label}: {point.failure.message}", "Error")
                release_memory()
                publish_sweep(out.absolute(), name, points, None, comm)
            publish_sweep(out.absolute(), name, points, [key for keys in plot for key in _split(keys)], comm)
        terminal.print()
        terminal.print(table(*overview(points), digits=4))
        terminal.print(f"\nResults in {out}: sweep.csv, sweep.png and a folder for each run")
        if codes := [point.failure.code for point in points if point.failure]:
            raise click.exceptions.Exit(codes[0])

    options = [
        *case_options(problem),
        click.Option(["--plot"], multiple=True, metavar="COLUMN", help="Columns of sweep.csv to plot."),
        click.Option(["--resume"], is_flag=True, help="Skip the runs that an earlier sweep has finished."),
        no_fields_option(),
        *output_options(f"results/sweep/{name}"),
    ]
    return _ListingCommand(name, callback=sweep, params=[*options], help=_HELP)


command = Commands("sweep", {name: p.summary for name, p in PROBLEMS.items()}, _sweep_command, help=_HELP)


def _plan(problem: Problem, parameters: dict[str, Any]) -> list[tuple[Point, Settings | None]]:
    """Every combination with its settings. Those that are not valid have failed already."""
    texts = given_texts(problem, parameters) | {"case": list(parameters["cases"])}
    # PETSc options hold commas of their own, so they are listed by repeating the flag.
    lists = {
        key: list(
            dict.fromkeys(given if key == "petsc" else (item for text in given for item in _split(text)))
        )
        for key, given in texts.items()
        if given
    }
    swept = [key for key, items in lists.items() if len(items) > 1] or list(lists)
    if not swept:
        raise CaseError("There is nothing to sweep over. List some values, as in --n 8,16.")
    if (count := math.prod(map(len, lists.values()))) > MAX_RUNS:
        raise CaseError(f"That makes {count:,} runs, and the limit is {MAX_RUNS:,}. List fewer values.")
    plan: list[tuple[Point, Settings | None]] = []
    folders: set[str] = set()
    with shared_errors(MPI.COMM_WORLD):
        for combination in itertools.product(*lists.values()):
            chosen = dict(zip(lists, combination, strict=True))
            values = {
                key: text if key == "case" else value_of(problem, key, text) for key, text in chosen.items()
            }
            label = " ".join(f"{key}={chosen[key]}" for key in swept)
            point = Point({key: values[key] for key in swept}, label, _new_folder(label, folders))
            try:
                plan.append((point, load_case(problem.name, **values)))
            except CaseError as error:
                point.failure = Failure(BAD_INPUT, str(error))
                plan.append((point, None))
    if (first := plan[0][0].failure) and not any(settings for _, settings in plan):
        raise CaseError(first.message)
    return plan


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text, re.DOTALL):
        depth += (token in ("[", "(", "{")) - (token in ("]", ")", "}"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    if any(re.match(r"0\d+(e|$)", item) for item in items[1:]):
        raise CaseError(f"In '{text}', commas separate the values. {DECIMAL_COMMA}.")
    return [item.strip() for item in items if item.strip()] or [""]


def _new_folder(label: str, taken: set[str]) -> str:
    """A name that every file system accepts, and that differs from the others in more than letter case."""
    stem = re.sub(r"[^\w=+.,-]", "_", label.replace(" ", ","), flags=re.ASCII)[:120]
    names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    name = next(name for name in names if name.lower() not in taken)
    taken.add(name.lower())
    return name


def _finished(folder: Path, settings: Settings, fields: bool) -> dict[str, Any] | None:
    """The summary in a folder, if it is of these settings and has the files that are asked for."""
    summary = on_root(MPI.COMM_WORLD, lambda: read_index(folder / SUMMARY))
    return summary if summary.get("case") == case_of(settings) and len(summary["files"]) > fields else None

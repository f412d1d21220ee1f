"""``sweep``: one run for each combination of listed values."""

import re
from pathlib import Path
from typing import Any

from mpi4py import MPI

import click

from app.checkpoints.keeper import Keeper
from app.commands import Commands
from app.commands.flags import case_options, file_options, output_options
from app.failures import INTERRUPTED, Failures
from app.output.publish import check_destination
from app.run import release_memory, run_case
from app.sweep.plan import plan_runs, split_list
from app.sweep.report import overview, publish_sweep
from app.sweep.resume import EarlierRuns
from app.terminal import Terminal, table
from problems.registry import PROBLEMS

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
        no_report: bool,
        quiet: bool,
        resume: bool,
        plot: tuple[str, ...],
        **parameters: Any,
    ) -> None:
        comm = MPI.COMM_WORLD
        earlier = EarlierRuns(comm, fields=not no_fields)
        with Terminal(quiet=quiet, notes=False) as terminal:
            plan = plan_runs(problem, parameters)
            check_destination(out.absolute(), comm)
            points = [point for point, _ in plan]
            for point in points:
                if point.failure:
                    terminal.warn(f"{point.label}: {point.failure.message}", "Error")
            for number, (point, settings) in enumerate(plan, 1):
                if settings is None:
                    continue
                label, folder = f"[{number}/{len(plan)}] {point.label}: ", out / point.folder
                terminal.progress(f"{label}starting")
                point.summary = earlier.find(folder, settings) if resume else None
                if point.summary:
                    terminal.print(f"{label}kept from an earlier sweep")
                    continue
                context = terminal.context(label)
                try:
                    point.summary = run_case(
                        name,
                        settings,
                        folder,
                        fields=not no_fields,
                        report=not no_report,
                        context=context,
                        resume=resume and not Keeper(folder, settings, context).obstacle(),
                    )
                    terminal.print(f"{label}solved in {sum(point.summary['seconds'].values()):.2f} s")
                except Exception as error:
                    point.failure = failures.settle(error)
                    if point.failure.code == INTERRUPTED:
                        raise
                    terminal.warn(f"{point.label}: {point.failure.message}", "Error")
                release_memory()
                publish_sweep(out.absolute(), name, points, None, comm)
            publish_sweep(
                out.absolute(), name, points, [key for keys in plot for key in split_list(keys)], comm
            )
        terminal.print()
        terminal.print(table(*overview(points), digits=4))
        terminal.print(f"\nResults in {out}: sweep.csv, sweep.png and a folder for each run")
        if codes := [point.failure.code for point in points if point.failure]:
            raise click.exceptions.Exit(codes[0])

    options = [
        *case_options(problem),
        click.Option(["--plot"], multiple=True, metavar="COLUMN", help="Columns of sweep.csv to plot."),
        click.Option(["--resume"], is_flag=True, help="Skip the runs that an earlier sweep has finished."),
        *file_options(),
        *output_options(f"results/sweep/{name}"),
    ]
    return _ListingCommand(name, callback=sweep, params=[*options], help=_HELP)


command = Commands("sweep", {name: p.summary for name, p in PROBLEMS.items()}, _sweep_command, help=_HELP)

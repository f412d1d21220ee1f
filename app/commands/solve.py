"""The command of a problem: solve one case, and write its results."""

from pathlib import Path
from typing import Any

import click

from app.case import load_case
from app.closing import print_summary
from app.commands.flags import case_options, file_options, given_texts, output_options, value_of
from app.run import run_case
from app.terminal import Terminal
from problems.registry import Problem
from problems.toolkit.case.errors import CaseError


def solve_command(problem: Problem) -> click.Command:
    def solve(
        cases: tuple[str, ...],
        out: Path,
        no_fields: bool,
        no_report: bool,
        check: bool,
        quiet: bool,
        resume: bool = False,
        **parameters: Any,
    ) -> None:
        if stray := click.get_current_context().args:
            raise CaseError(
                f"'{stray[0]}' belongs to no flag. Give a case with --case and a mesh with --mesh, put a "
                "value with spaces in quotes, and use 'sweep' for several values."
            )
        # The last of a repeated flag wins, but PETSc options add up.
        overrides = {
            key: value_of(problem, key, " ".join(texts) if key == "petsc" else texts[-1])
            for key, texts in given_texts(problem, parameters).items()
        }
        with Terminal(quiet=quiet) as terminal:
            settings = load_case(problem.name, cases[-1] if cases else None, **overrides)
            terminal.progress("starting")
            if check:
                from app.check.findings import check_case, print_findings

                found = check_case(
                    problem.name, settings, out, picture=not no_fields, context=terminal.context()
                )
                return print_findings(terminal, found, out)
            summary = run_case(
                problem.name,
                settings,
                out,
                fields=not no_fields,
                report=not no_report,
                context=terminal.context(),
                resume=resume,
            )
        print_summary(terminal, summary, out)

    resume_option = click.Option(
        ["--resume"], is_flag=True, help="Continue a run in time from its last checkpoint in --out."
    )
    return click.Command(
        problem.name,
        callback=solve,
        context_settings={"allow_extra_args": True},
        params=[
            *case_options(problem),
            click.Option(
                ["--check"], is_flag=True, help="Describe and draw the case on its mesh, and solve nothing."
            ),
            *[resume_option] * problem.resumes,
            *file_options(),
            *output_options(f"results/{problem.name}"),
        ],
        help=f"{problem.summary}\n\nFlags override the case, which is '{problem.default_case}' by default.",
    )

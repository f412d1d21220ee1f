"""``cases``: the built-in case files."""

import click

from app.case import find_problem
from app.case_errors import suggest
from app.case_text import parse_toml, read_text
from app.terminal import Terminal, table
from problems.registry import PROBLEMS
from problems.toolkit.case.errors import CaseError


@click.command("cases")
@click.argument("problem_name", metavar="[COMMAND]", required=False)
@click.argument("name", metavar="[NAME]", required=False)
def command(problem_name: str | None, name: str | None) -> None:
    """List the built-in cases, or print one to start from. A command's first case is its default.

    For example: seamflow cases COMMAND NAME > my_case.toml
    """
    problems = [find_problem(problem_name)] if problem_name else list(PROBLEMS.values())
    if name is None:
        rows = [
            (problem.name, case, parse_toml(read_text(path), str(path)).get("description"))
            for problem in problems
            for case, path in problem.cases.items()
        ]
        Terminal().print(table(["command", "case", "description"], rows))
    elif path := problems[0].cases.get(name):
        click.echo(read_text(path), nl=False)
    else:
        raise CaseError(f"{problem_name} has no built-in case '{name}'." + suggest(name, problems[0].cases))

"""The commands. Each tool's module defines ``command``; a problem's command is made from its settings."""

from collections.abc import Callable, Mapping
from typing import Any

import click

from app.case_errors import suggest


class Commands(click.Group):
    """A group that lists its commands by their ``summaries``, and builds only the one that is run."""

    def __init__(
        self, name: str, summaries: Mapping[str, str], build: Callable[[str], click.Command], **options: Any
    ) -> None:
        super().__init__(name, **options)
        self._summaries, self._build = summaries, build

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, args or ["--help"])

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._summaries)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        name = cmd_name.replace("-", "_")
        if name not in self._summaries:
            ctx.fail(f"There is no command '{cmd_name}'." + suggest(cmd_name, self._summaries))
        return self._build(name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(self._summaries.items()))

"""A problem's flags, made from its settings class, and the case keys that they stand for."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click
from pydantic.fields import FieldInfo

from app.case_text import parse_value
from app.schema import keys_of, leaves
from problems.registry import Problem
from problems.toolkit.case.errors import CaseError

_KEY = "key_"


def case_options(problem: Problem) -> Iterator[click.Option]:
    """--case, a flag for each key in the settings' ``flags``, and --set. Each collects all its uses."""
    yield click.Option(
        ["--case", "cases"],
        multiple=True,
        metavar="NAME_OR_FILE",
        help=f"A case file, an earlier summary.json, or a built-in case: {', '.join(problem.cases)}.",
    )
    fields = keys_of(problem.settings)
    for index, key in enumerate(problem.settings.flags):
        # The parameter is named by number, since click would fold the case of K.
        flag, name, field = "--" + key.replace("_", "-"), f"{_KEY}{index}", fields[key]
        if set(leaves(field.annotation)) == {bool}:
            yield click.Option([f"{flag}/--no-{flag[2:]}", name], default=None, help=field.description)
        else:
            yield click.Option([flag, name], multiple=True, metavar=_metavar(field), help=field.description)
    yield click.Option(
        ["--set", "assignments"],
        multiple=True,
        metavar="KEY=VALUE",
        help="Set any case key, such as probes.centre=[0.5,0.5]. 'KEY=' removes it.",
    )


def output_options(default: str) -> Iterator[click.Option]:
    yield click.Option(
        ["--out"], type=_folder, default=default, metavar="DIR", help=f"Folder for the results: {default}."
    )
    yield click.Option(["--quiet", "-q"], is_flag=True, help="Print only warnings and errors.")


def file_options() -> Iterator[click.Option]:
    yield click.Option(["--no-fields"], is_flag=True, help="Write summary.json only.")
    yield click.Option(["--no-report"], is_flag=True, help="Leave out report.html.")


def given_texts(problem: Problem, parameters: Mapping[str, Any]) -> dict[str, list[str]]:
    """Every text that was given for each case key, in the order of the command line."""
    texts: dict[str, list[str]] = {}
    for name, given in parameters.items():
        if name.startswith(_KEY) and given not in (None, ()):
            key = problem.settings.flags[int(name.removeprefix(_KEY))]
            texts.setdefault(key, []).extend([str(given).lower()] if isinstance(given, bool) else given)
            if key != "petsc" and "" in texts[key]:
                raise CaseError(f"--{key.replace('_', '-')} is empty. Give it a value, or leave it out.")
        elif name == "assignments":
            for assignment in given:
                key, equals, text = assignment.partition("=")
                if not (equals and key.strip()) or key.strip() in ("case", "command"):
                    raise CaseError(f"--set takes a case key and its value, as in n=16, not '{assignment}'.")
                texts.setdefault(key.strip(), []).append(text)
    return texts


def value_of(problem: Problem, key: str, text: str) -> Any:
    """A key's value from its text on the command line. No text means None, which removes the key."""
    field = keys_of(problem.settings).get(key)
    if not text.strip():
        return None
    return text if field and _is_text(field) and text[0] not in "\"'" else parse_value(text)


def _folder(text: str) -> Path:
    """A shell leaves the ~ of ``--out=~/runs`` as it is, and turns an unset variable into nothing."""
    if not text:
        raise ValueError("it is empty. Name a folder, or '.' for this one.")
    return Path(os.path.expanduser(text))  # noqa: PTH111  (Path's raises on an unknown user)


def _is_text(field: FieldInfo) -> bool:
    return field.annotation in (str, str | None, Path, Path | None)


def _metavar(field: FieldInfo) -> str:
    kinds = list(dict.fromkeys(leaves(field.annotation)))
    if not any(isinstance(kind, type) for kind in kinds):
        return "|".join(map(str, kinds))
    names = {Path: "FILE", int: "N", float: "NUMBER", str: "TEXT"}
    return names.get(kinds[0], "VALUE") if len(kinds) == 1 else "VALUE"

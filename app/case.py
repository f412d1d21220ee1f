"""From a case's name or file, and the flags that override it, to validated settings."""

import copy
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from app.case_errors import dotted, explain, suggest
from app.case_text import parse_toml, plain_number, read_text
from app.paths import locate
from app.schema import keys_of, leaves, subclasses_in
from problems.registry import PROBLEMS, Problem
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.settings import Settings

SUMMARY_FORMAT = 1

type Case = dict[str, Any]


def load_case(command: str, case: str | Path | None = None, **overrides: Any) -> Settings:
    """The validated settings of a case. Raises ``CaseError``.

    ``case`` is the name of a built-in case, a case file or the ``summary.json`` of an earlier run; by
    default it is the command's first built-in case. ``overrides`` act as flags do. A dotted name such as
    ``**{"regions.membrane.K": 1e-9}`` reaches into a table, and None removes a key.

    Paths in the file are relative to the file, and paths among the overrides to the working folder. A key
    that holds the settings of another problem may name that problem's case instead.
    """
    problem = find_problem(command)
    dim = next((value for key, value in overrides.items() if _split(key)[-1] == "dim"), None)
    tables = _read(problem, find_case(problem, case, Path()), dim)
    given = {}
    for key in sorted(overrides, key=lambda key: "." in key):
        _override(problem.settings, tables, _split(key), copy.deepcopy(overrides[key]), dim)
        if key in tables:
            given[key] = tables[key]
    # An override may drop keys of the file that it conflicts with. A conflict with another is for validation.
    tables |= {key: value for key, value in given.items() if key not in tables}
    try:
        settings = problem.settings.model_validate(tables)
    except ValidationError as error:
        raise CaseError(explain(error, problem.settings, tables)) from None
    _refuse_truth_as_number(tables, settings, ())
    return settings


def find_problem(command: str) -> Problem:
    if command not in PROBLEMS:
        raise CaseError(f"There is no problem '{command}'." + suggest(command, PROBLEMS))
    return PROBLEMS[command]


def find_case(problem: Problem, case: str | Path | None, folder: Path) -> Path:
    """The file of a built-in case, or else the file of that name, taken from ``folder``."""
    name = problem.default_case if case is None else case
    if name in problem.cases:
        return problem.cases[str(name)]
    path = locate(name, folder)
    if str(name).isidentifier() and not path.is_file():
        nearby = [file.name for file in folder.glob("*.toml")]
        raise CaseError(
            f"'{name}' is neither a built-in case of {problem.name} nor a file."
            + suggest(str(name), [*problem.cases, *nearby])
        )
    return path


def _read(problem: Problem, path: Path, dim: Any) -> Case:
    """The tables of a case file, for a run in ``dim`` dimensions if a flag says so."""
    text = read_text(path)
    is_summary = text.lstrip().startswith("{")
    tables = _case_of_summary(text, path, problem) if is_summary else parse_toml(text, str(path))
    if not tables:
        raise CaseError(f"{path} is empty. Start from a case that 'seamflow cases {problem.name}' lists.")
    _apply_dim3(problem.settings, tables, tables.get("dim") if dim is None else dim)
    return {key: _prepare(problem.settings, key, value, path.parent, dim) for key, value in tables.items()}


def _apply_dim3(model: type[Settings], case: Case, dim: Any) -> None:
    """Take [dim3] out of a case. In 3D its keys, and the entries of its tables, replace the case's."""
    variant = case.pop("dim3", {})
    if not isinstance(variant, dict):
        raise CaseError("'dim3' must be a table. Write [dim3] with the keys that differ in 3D below.")
    for key, value in variant.items():
        if key not in keys_of(model):
            raise CaseError(f"Unknown key 'dim3.{key}'." + suggest(key, keys_of(model)))
        if _unquote(dim, top=True) == 3:
            both_tables = isinstance(value, dict) and isinstance(case.get(key), dict)
            case[key] = case[key] | value if both_tables else value


def _case_of_summary(text: str, path: Path, problem: Problem) -> Case:
    try:
        summary = json.loads(text)
        version, command, case = summary["format"], summary["problem"], dict(summary["case"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise CaseError(f"{path} is not a run's summary.json. Give one, or a case file in TOML.") from None
    if version != SUMMARY_FORMAT:
        raise CaseError(f"{path} has format {version}, which this release cannot read. Upgrade Seamflow.")
    if command != problem.name:
        raise CaseError(f"{path} is the summary of a {command} run. Repeat it with that command.")
    return case


def _prepare(model: type[Settings], key: str, value: Any, folder: Path, dim: Any) -> Any:
    """Resolve a top-level key's path, read the case that it names, or unquote its number."""
    field = keys_of(model).get(key)
    if field is None:
        return value
    if inner := subclasses_in(field, Settings):
        if isinstance(value, dict):
            return {k: _prepare(inner[0], k, v, folder, dim) for k, v in value.items()}
        if isinstance(value, str | Path):
            problem = PROBLEMS[inner[0].__module__.split(".")[1]]
            return _read(problem, find_case(problem, value, folder), dim)
    if isinstance(value, str | Path) and subclasses_in(field, Path):
        return locate(value, folder)
    if key == "data" and isinstance(value, dict):
        value = {name: _with_file(table, folder) for name, table in value.items()}
    is_text = all(leaf is str or isinstance(leaf, str) for leaf in leaves(field.annotation))
    return value if is_text else _unquote(value, top=True)


def _with_file(table: Any, folder: Path) -> Any:
    """A table of data with its path resolved."""
    has_path = isinstance(table, dict) and isinstance(table.get("file"), str | Path)
    return table | {"file": locate(table["file"], folder)} if has_path else table


def _unquote(value: Any, *, top: bool = False) -> Any:
    """Numbers for strings that spell one. Inside a table a string may be a name, so it stays a string."""
    if isinstance(value, dict):
        return {key: _unquote(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unquote(item) for item in value]
    if isinstance(value, str) and (number := plain_number(value)) is not None:
        return number if top else value if value.isascii() else str(number)
    return value


def _split(key: str) -> list[str]:
    """The parts of a dotted key, of which any may be in quotes."""
    if '"' not in key and "'" not in key:
        return [part.strip() for part in key.split(".")]
    parts, table = [], parse_toml(f"{key} = 0", f"The key {key}")
    while isinstance(table, dict):
        part, table = next(iter(table.items()))
        parts.append(part)
    return parts


def _override(model: type[Settings], case: Case, parts: list[str], value: Any, dim: Any) -> None:
    head, *rest = parts
    field = keys_of(model).get(head)
    if not rest and value is not None:
        model.override(case, head, _prepare(model, head, value, Path(), dim))
    elif rest and field and (inner := subclasses_in(field, Settings)) and isinstance(case.get(head), dict):
        _override(inner[0], case[head], rest, value, dim)
    elif rest or field or head in case:
        _set_nested(case, parts, _unquote(value))
        if head == "data" and head in case:
            case[head] = _prepare(model, head, case[head], Path(), dim)
    else:
        raise CaseError(f"Unknown key '{head}'." + suggest(head, keys_of(model)))


def _set_nested(table: Any, parts: list[str], value: Any) -> None:
    for depth, part in enumerate(parts):
        if not isinstance(table, dict):
            raise CaseError(
                f"Cannot set '{dotted(parts)}': '{dotted(parts[:depth])}' is not a table. Set it whole."
            )
        if depth == 1 and part not in table:  # group names match in any letter case
            part = next((name for name in table if name.casefold() == part.casefold()), part)
        if value is None and depth and part not in table:
            raise CaseError(
                f"Cannot remove '{dotted(parts)}': the case has no such key." + suggest(part, table)
            )
        if depth < len(parts) - 1:
            table = table.setdefault(part, {})
        elif value is None:
            table.pop(part, None)
        else:
            table[part] = value


def _refuse_truth_as_number(given: Any, validated: Any, location: tuple[str | int, ...]) -> None:
    """Pydantic reads ``true`` as 1."""
    if isinstance(given, bool) and type(validated) in (int, float):
        raise CaseError(f"'{dotted(location)}' must be a number, but is {str(given).lower()}.")
    if isinstance(validated, BaseModel):
        validated = dict(validated)
    if isinstance(given, dict) and isinstance(validated, Mapping):
        for key in given.keys() & validated.keys():
            _refuse_truth_as_number(given[key], validated[key], (*location, key))
    elif isinstance(given, list) and isinstance(validated, list | tuple):
        for index, pair in enumerate(zip(given, validated, strict=False)):
            _refuse_truth_as_number(*pair, (*location, index))

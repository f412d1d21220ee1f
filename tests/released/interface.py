"""What programs and case files can rely on, read from whichever checkout is on the path, as plain data."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import click
from pydantic import BaseModel

from app.cli import _commands
from app.schema import keys_of, leaves, subclasses_in
from problems import PROBLEMS

PACKAGES = ("app", "meshes", "problems", "solvers")
_OPERATORS = ("__call__", "__getitem__", "__iter__", "__len__", "__matmul__")


def modules():
    root = Path(import_module("app").__file__).parents[1]
    paths = (path.relative_to(root) for package in PACKAGES for path in (root / package).rglob("*.py"))
    return sorted(".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths)


def names():
    """Each exported name and each public member of a class: its parameters, or None if it takes none."""
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            value, name = getattr(package, name), f"{package.__name__}.{name}"
            found[name] = parameters(value)
            for base in reversed(getattr(value, "__mro__", ())):
                if base.__module__.partition(".")[0] in PACKAGES:
                    for member in [*inspect.get_annotations(base), *vars(base)]:
                        if member in _OPERATORS or not member.startswith(("_", "model_")):
                            found[f"{name}.{member}"] = parameters(getattr(value, member, None))
    return found


def parameters(function):
    """As they are written in a ``def``, without annotations."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(bare))[1:-1])


def flags(command=None, path="seamflow"):
    """The flags of each command and subcommand."""
    command = command or _commands()
    found = {path: " ".join(name for p in command.params for name in (*p.opts, *p.secondary_opts))}
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            found |= flags(command.get_command(None, name), f"{path} {name}")
    return found


def case_keys():
    """Each key of each command, tables included: its default, and the words and types that it takes."""

    def walk(model, path):
        for key, field in keys_of(model).items():
            tables = subclasses_in(field, BaseModel)
            kinds = {
                getattr(leaf, "__name__", repr(leaf))
                for leaf in leaves(field.annotation)
                if leaf not in tables
            }
            default = field.get_default(call_default_factory=True)
            stated = "required" if field.is_required() else "table" if tables else repr(default)
            yield f"{path}.{key}", [stated, *sorted(kinds)]
            for table in tables:
                yield from walk(table, f"{path}.{key}")

    return dict(entry for name, problem in PROBLEMS.items() for entry in walk(problem.settings, name))


def cases():
    return {name: list(problem.cases) for name, problem in PROBLEMS.items()}

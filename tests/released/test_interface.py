"""Whatever a release offered is still there. Additions are free. ``record.py`` stores a release."""

import ast
import json
import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

from solvers._moved import MOVED
from tests.released import interface

RELEASE = Path(__file__).with_name("0.1.0")


def lost(part, serves):
    """The entries of the release that are gone, or for which ``serves(then, now)`` is false."""
    stored, present = json.loads((RELEASE / f"{part.__name__}.json").read_text()), part()
    return {
        key: (then, present.get(key, "gone"))
        for key, then in stored.items()
        if key not in present or not serves(then, present[key])
    }


def parse(parameters):
    """The names by position, and each name's default. That of a required name is None."""
    text = re.sub(r"<.*?>", "...", parameters)
    arguments = ast.parse(f"def f({text}): pass").body[0].args
    positional = [argument.arg for argument in (*arguments.posonlyargs, *arguments.args)]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    names = [*positional, *(argument.arg for argument in arguments.kwonlyargs)]
    values = [value and ast.unparse(value) for value in (*defaults, *arguments.kw_defaults)]
    rest = {star: "..." for star, given in (("*", arguments.vararg), ("**", arguments.kwarg)) if given}
    return positional, dict(zip(names, values, strict=True)) | rest


def takes_the_same_calls(then, now):
    if then is None or now is None:
        return then is None
    (old_order, old), (new_order, new) = parse(then), parse(now)
    return (
        new_order[: len(old_order)] == old_order
        and all(name in new and default in (None, new[name]) for name, default in old.items())
        and all(new[name] is not None for name in new.keys() - old.keys())
    )


@pytest.mark.parametrize(
    ("now", "compatible"),
    [
        ("a, b=1, d=0, *, c=2, e=None", True),
        ("a=0, b=1, c=2", True),
        ("a, d=0, b=1, *, c=2", False),
        ("a, *, b=1, c=2", False),
        ("a, b=1, *, c=3", False),
        ("a, b=1, *, c=2, e", False),
        ("a, b=1", False),
    ],
)
def test_only_additions_count_as_compatible(now, compatible):
    assert takes_the_same_calls("a, b=1, *, c=2", now) == compatible


def test_names_and_signatures():
    assert lost(interface.names, takes_the_same_calls) == {}


def test_flags():
    assert lost(interface.flags, lambda then, now: set(then.split()) <= set(now.split())) == {}


def test_case_keys_keep_their_defaults_and_their_choices():
    def serves(then, now):
        return then[0] in ("required", now[0]) and set(then[1:]) <= set(now[1:])

    assert lost(interface.case_keys, serves) == {}


def test_built_in_cases_and_the_default_one():
    assert lost(interface.cases, lambda then, now: then[0] == now[0] and set(then) <= set(now)) == {}


def test_every_module_keeps_its_path():
    assert [name for name in (RELEASE / "modules.txt").read_text().split() if not find_spec(name)] == []


def test_an_old_path_gives_the_module_itself():
    for old, new in MOVED.items():
        if not new.endswith("_worker"):  # a program, which must not be imported
            assert import_module(old) is import_module(new)
            assert import_module(old).__spec__.name == new


def test_the_project_uses_no_old_path():
    root, old = Path(__file__).parents[2], re.compile(rf"\b({'|'.join(map(re.escape, MOVED))})\b")
    folders = (*interface.PACKAGES, "benchmarks", "tests")
    paths = [*(path for name in folders for path in (root / name).rglob("*.py")), *root.glob("docs/*.md")]
    assert {path: found for path in paths if (found := old.findall(path.read_text("utf-8")))} == {}

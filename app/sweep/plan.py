"""From flags that list values to the runs of a sweep."""

import itertools
import math
import re
from typing import Any

from mpi4py import MPI

from app.case import load_case
from app.case_text import DECIMAL_COMMA
from app.commands.flags import given_texts, value_of
from app.failures import BAD_INPUT, Failure
from app.sweep.report import Point
from meshes.collective import shared_errors
from problems.registry import Problem
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.settings import Settings

MAX_RUNS = 10_000


def plan_runs(problem: Problem, parameters: dict[str, Any]) -> list[tuple[Point, Settings | None]]:
    """Every combination with its settings. Those that are not valid have failed already."""
    texts = given_texts(problem, parameters) | {"case": list(parameters["cases"])}
    # PETSc options hold commas of their own, so they are listed by repeating the flag.
    lists = {
        key: list(
            dict.fromkeys(given if key == "petsc" else (item for text in given for item in split_list(text)))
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


def split_list(text: str) -> list[str]:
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

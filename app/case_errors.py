"""Pydantic's findings as sentences that name the key, the cause and the remedy."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from app.case_text import DECIMAL_COMMA
from app.schema import keys_of, subclasses_in
from meshes.names import did_you_mean

type Location = tuple[str | int, ...]

_MOST_FINDINGS, _MOST_READ = 5, 200
_WORDS = {
    "a valid number, unable to parse string as a number": "a number",
    "a valid integer, unable to parse string as an integer": "a whole number",
    "a valid integer, got a number with a fractional part": "a whole number",
    "a valid boolean, unable to interpret input": "true or false",
    "a valid integer": "a whole number",
    "a valid boolean": "true or false",
    "a valid tuple": "a list",
    "a valid string": "text in quotes",
    "a valid ": "a ",
}


def suggest(word: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the nearest known word, or else the list of them."""
    known = list(known)
    return did_you_mean(word, known) or f" Choose from: {', '.join(known)}."


def dotted(location: Sequence[str | int]) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")


def explain(error: ValidationError, model: type[BaseModel], case: dict[str, Any]) -> str:
    """One line for each faulty key."""
    by_key: dict[Location, list[ErrorDetails]] = {}
    for finding in error.errors()[:_MOST_READ]:
        by_key.setdefault(_locate(finding, case), []).append(finding)
    # Each member of a union reports its own failure. The one that got deepest is the one that was meant.
    deepest = [
        key
        for key in by_key
        if not any(len(other) > len(key) and other[: len(key)] == key for other in by_key)
    ]
    deepest.sort(key=lambda key: by_key[key][0]["type"] != "extra_forbidden")
    lines = [_sentence(key, by_key[key], model) for key in deepest[:_MOST_FINDINGS]]
    if len(deepest) > _MOST_FINDINGS:
        lines.append("There are more such faults.")
    return "\n".join(lines)


def _locate(finding: ErrorDetails, case: Any) -> Location:
    """The finding's place in the case, without the labels that pydantic adds for unions and validators."""
    location = []
    for part in finding["loc"]:
        items = dict(enumerate(case)) if isinstance(case, list | tuple) else case
        if isinstance(items, dict) and part in items:
            location.append(part)
            case = items[part]
    if finding["type"] == "missing":
        location.append(finding["loc"][-1])
    return tuple(location)


def _sentence(location: Location, findings: list[ErrorDetails], model: type[BaseModel]) -> str:
    key = dotted(location)
    finding = min(
        findings, key=lambda f: (f["type"].endswith(("_type", "_parsing")), f["type"] != "value_error")
    )
    kind, value = finding["type"], finding["input"]
    if kind == "missing":
        return f"The key '{key}' is missing. Add it."
    if len(location) > 1 and location[-1] in keys_of(model) and kind.endswith(("_type", "_forbidden")):
        return f"'{key}' is out of place. To set it for the whole case, move it above the first [table]."
    if kind == "extra_forbidden":
        return f"Unknown key '{key}'." + suggest(str(location[-1]), _keys_at(model, location[:-1]))
    if isinstance(value, str) and re.fullmatch(r"\s*[-+\u2212]?[\d.]*\d,\d+([eE][-+\u2212]?\d+)?\s*", value):
        return f"'{key}' is '{value}'. {DECIMAL_COMMA}."
    if kind in ("value_error", "assertion_error"):
        message = finding["msg"].partition(", ")[2].rstrip(".")
        message += "" if message.endswith("?") else "."
        return f"'{key}': {message}" if key else message
    shown = str(value).lower() if isinstance(value, bool) else repr(value)
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    if kind in ("model_type", "dict_type", "model_attributes_type"):
        return f"'{key}' must be a table, not {shown}. Write [{key}] with its keys below."
    message = finding["msg"]
    for phrase, plain in _WORDS.items():
        message = message.replace(phrase, plain)
    if not (match := re.match(r"\w+ should (.*?)(?: after validation, not \d+)?$", message)):
        return f"'{key}' is {shown}: {message.rstrip('.')}."
    return f"'{key}' must {match[1]}, but is {shown}."


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    """The keys allowed in the table at ``location``. A named table, such as a region, takes two steps."""
    keys, parts = keys_of(model), list(location)
    while parts and (part := parts.pop(0)) in keys:
        field = keys[str(part)]
        keys = {k: f for table in subclasses_in(field, BaseModel) for k, f in keys_of(table).items()}
        if parts and (parts[0] not in keys or len(parts) == 1):
            parts.pop(0)
    return list(keys)

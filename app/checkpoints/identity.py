"""What a run must have in common with the one that it continues."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from app.terminal import show
from problems.toolkit.case.settings import Settings

_FREE = {"description", "solver", "rtol", "rational_tol", "max_iterations", "petsc", "lines"}
"""The keys that change neither the equations nor what is recorded at each step."""

_MOST_SHOWN = 4


def case_identity(settings: Settings) -> dict[str, Any]:
    """The keys that differ from their defaults, by their dotted names. Files may move to other folders."""
    return dict(_flat(settings.model_dump(by_alias=True, exclude_defaults=True, exclude=_FREE), ""))


def file_identity(digests: Mapping[str, str]) -> list[list[str]]:
    """The name and the digest of each file in ``Context.meshes``."""
    return sorted([Path(path).name, digest] for path, digest in digests.items())


def case_changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """The differences between two identities in words, or nothing."""

    def value(case: Mapping[str, Any], key: str) -> str:
        return show(case[key], digits=15) if key in case else "unset"

    keys = [key for key in {**before, **now} if before.get(key) != now.get(key)]
    changes = [f"{key} was {value(before, key)} and is now {value(now, key)}" for key in keys[:_MOST_SHOWN]]
    if len(keys) > _MOST_SHOWN:
        changes.append(f"and so on, for {len(keys)} keys")
    return "; ".join(changes)


def file_changes(before: list[list[str]], now: list[list[str]]) -> str:
    """The files that have changed, in words, or nothing."""
    return "; ".join(f"{name} has changed" for name, digest in now if [name, digest] not in before)


def _flat(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.") if value else [(prefix + key, "given")]
        else:
            yield prefix + key, _as_in_json(value)


def _as_in_json(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return list(map(_as_in_json, value))
    return value.name if isinstance(value, Path) else value

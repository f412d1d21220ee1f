"""Names as people type them: in any letter case, and sometimes misspelt."""

import difflib
import unicodedata
from collections.abc import Iterable


def fold(name: str) -> str:
    """What two spellings of one name have in common."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def nearest(name: str, known: Iterable[str], *, likeness: float = 0.6) -> str | None:
    """The known name that is most like ``name``, if any is like it."""
    by_fold = {fold(candidate): candidate for candidate in known}
    matches = difflib.get_close_matches(fold(name), by_fold, n=1, cutoff=likeness)
    return by_fold[matches[0]] if matches else None


def did_you_mean(name: str, known: Iterable[str], *, likeness: float = 0.6) -> str:
    """A question to append to a message, or nothing if no known name is near."""
    found = nearest(name, known, likeness=likeness)
    return f" Did you mean '{found}'?" if found else ""

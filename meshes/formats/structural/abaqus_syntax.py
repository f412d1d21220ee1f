"""The syntax of an Abaqus or CalculiX input file: keywords, their parameters, and the files it includes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from meshes.errors import MeshError
from meshes.formats.structural.includes import included, with_includes

_INCLUDE = re.compile(r'^[ \t]*\*INCLUDE\b.*?INPUT *= *"?(?P<name>[^",\n]+).*', re.M | re.I)
_MESH_KEYWORDS = ("NODE", "ELEMENT", "ELSET", "NSET", "SURFACE")


@dataclass(frozen=True)
class Section:
    """A keyword and its parameters' names in capitals, and the lines of data below it."""

    keyword: str
    parameters: dict[str, str]
    text: str

    def rows(self) -> list[list[str]]:
        """The entries of each line that is not blank."""
        return [entries(line) for line in self.text.splitlines() if line.strip()]


def entries(line: str) -> list[str]:
    """What stands between the commas, without quotes and without an empty last entry."""
    parts = re.findall(r'((?:"[^"]*"|[^,])*),', line + ",") if '"' in line else line.split(",")
    parts = [part.replace('"', "").strip() for part in parts]
    return parts if parts[-1] else parts[:-1]


def sections(path: Path) -> list[Section]:
    """The file's sections, with those of the files that it includes in their places."""
    text = _expanded(path)
    found = list(_split(text, path))
    if not found:
        raise ValueError("it has no keyword such as *NODE")
    # The format has no end mark, so this is the one sign of a cut inside a list.
    if not text.rstrip(" \t").endswith("\n") and (found[-1].keyword in _MESH_KEYWORDS or not found[-1].text):
        raise MeshError("It stops in the middle of a line, as if cut short. If it is whole, add a line end.")
    return found


def _expanded(path: Path) -> str:
    """The text without comments."""
    return re.sub(r"^[ \t]*\*\*.*\n?", "", with_includes(path, _INCLUDE), flags=re.M)


def _split(text: str, path: Path) -> Iterator[Section]:
    # A keyword line that ends in a comma goes on, if the next line has a parameter.
    parts = re.split(r"^[ \t]*\*((?:.*,[ \t]*\n(?=.*=)(?!\*))*.*)\n?", text, flags=re.M)
    for head, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword, parameters = " ".join(head.partition(",")[0].upper().split()), _parameters(head)
        if keyword in _MESH_KEYWORDS and "INPUT" in parameters:
            body = _expanded(included(parameters["INPUT"], path))
        yield Section(keyword, parameters, body)


def _parameters(line: str) -> dict[str, str]:
    pairs = (entry.partition("=") for entry in entries(line)[1:])
    return {key.strip().upper(): value.strip() for key, _, value in pairs}

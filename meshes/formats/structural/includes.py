"""The text of an input deck together with that of the files which it includes."""

import re
from pathlib import Path

from meshes.errors import MeshError
from meshes.preparation.elements import decode

_MOST_FILES = 200


def with_includes(path: Path, include: re.Pattern[str]) -> str:
    """The text with Unix line ends. Each match of ``include`` gives way to the file in its group ``name``."""
    opened = []

    def text_of(file: Path) -> str:
        opened.append(file)
        if len(opened) > _MOST_FILES:
            raise MeshError(f"It includes more than {_MOST_FILES} files, or files that include each other.")
        text = decode(file.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
        return include.sub(lambda match: text_of(included(match["name"], file)) + "\n", text)

    return text_of(path)


def included(name: str, path: Path) -> Path:
    """The file that the deck ``path`` calls ``name``."""
    file = path.parent / name.strip().replace("\\", "/")
    if not file.is_file():
        raise MeshError(f"It includes '{name}', which is missing. Keep it in the folder of '{path.name}'.")
    return file

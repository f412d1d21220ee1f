"""Finding the file that a case names, also when the case was written on Windows or macOS."""

import contextlib
import logging
import os
import unicodedata
from pathlib import Path, PureWindowsPath

_log = logging.getLogger(__name__)


def locate(name: str | Path, folder: Path) -> Path:
    """The absolute path of ``name``, taken from ``folder``. Its reader reports a missing file."""
    plain = (folder / os.path.expanduser(name)).absolute()  # noqa: PTH111  (Path's raises on an unknown user)
    if os.path.exists(plain):  # noqa: PTH110  (Path's raises on a name that is too long)
        return plain
    windows = PureWindowsPath(name)
    if not windows.drive:
        return _match(folder.absolute(), Path(windows.as_posix()).parts) or plain
    parts = windows.parts[1:]
    if mounted := _match(Path("/mnt"), (windows.drive[0], *parts)):  # where WSL puts the drives
        return mounted
    for start in range(len(parts)):
        if nearby := _match(folder.absolute(), parts[start:]):
            _log.warning("There is no %s on this machine, so %s is used in its place.", name, nearby)
            return nearby
    return plain


def _match(path: Path, parts: tuple[str, ...]) -> Path | None:
    """Follow ``parts`` from ``path``, ignoring letter case and the encoding of accents if need be."""
    with contextlib.suppress(OSError, ValueError):
        for part in parts:
            if (path / part).exists():
                path /= part
            else:
                (path,) = (entry for entry in path.iterdir() if _fold(entry.name) == _fold(part))
        return path
    return None


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()

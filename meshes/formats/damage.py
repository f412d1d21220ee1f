"""What parsers raise on a damaged file, as a message."""

import lzma
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from meshes.errors import MeshError

_SIGNS = (
    SyntaxError, ValueError, LookupError, TypeError, ArithmeticError, RuntimeError, EOFError, zlib.error,
    lzma.LZMAError, struct.error,
)  # fmt: skip


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Raise ``MeshError`` if the block fails as the parser of a damaged file does."""
    try:
        yield
    except MeshError:
        raise
    except _SIGNS as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise MeshError(
            f"'{path.name}' is cut short or is not what its suffix says ({cause}). Write it again."
        ) from None

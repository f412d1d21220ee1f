"""What the ``.msh`` format allows and gmsh's reader gets wrong: comments, and the group numbered 0."""

import mmap
import re
from pathlib import Path
from typing import Any

from meshes.errors import MeshError

type RawBlock = tuple[int, str, int, Any, list[tuple[int, bytes]]]
"""As gmsh gives them: the dimension, type, nodes per element, node tags and groups of some elements."""

type Names = dict[tuple[int, int], bytes]
"""The groups' names, by dimension and number."""

_LEADING = re.compile(rb"\s*(?:\$(?!MeshFormat\b)(\w+)\b.*?\$End\1\b\s*)*+", re.S)
_COMMENTS = re.compile(rb"\$Comments\b.*?\$EndComments\b[^\n]*\n?", re.S)
_HEADER = re.compile(rb"\$MeshFormat\s+(\d)")
_NAMES = re.compile(rb"\$PhysicalNames\b(.*?)\$EndPhysicalNames", re.S)


def prepare(path: Path) -> tuple[int, Names]:
    """Rewrite a copy of a mesh file so that gmsh reads it as a mesh. Return its major version and names."""
    with path.open("r+b") as file:
        if not path.stat().st_size:
            raise MeshError("The file is empty. Save it again.")
        with mmap.mmap(file.fileno(), 0) as content:
            # gmsh runs a file without the header as a script, and takes a $ in a comment for a section.
            start = leading.end() if (leading := _LEADING.match(content)) else 0
            size = _cut(content, [(0, start), *(c.span() for c in _COMMENTS.finditer(content, start))])
            header = _HEADER.match(content, 0, size)
            if not header:
                raise MeshError(
                    "It does not start with $MeshFormat, so it is not a gmsh mesh. "
                    "Save it from gmsh in format 4.1 or 2.2; a geometry script needs the suffix .geo."
                )
            if content.rfind(b"$EndElements", 0, size) < 0:
                raise MeshError(
                    "It ends before $EndElements: it is cut short, or was saved before meshing. "
                    "Copy it again, or mesh and save it again."
                )
            version, listed = int(header[1]), b"".join(_NAMES.findall(content, 0, size))
        file.truncate(size)
    rows = re.findall(rb'^\s*(\d)\s+-?(\d+)\s+"(.*)"', listed, re.M)
    return version, {(int(dim), int(number)): name for dim, number, name in rows}


def _cut(content: mmap.mmap, spans: list[tuple[int, int]]) -> int:
    """Close up the content over some spans, in their order. Return the length of what is left."""
    size = spans[0][0]
    for (_, start), (end, _) in zip(spans, [*spans[1:], (len(content), 0)], strict=True):
        if start > size and end > start:
            content.move(size, start, end - start)
        size += end - start
    return size


def with_group_zero(blocks: list[RawBlock], version: int, names: Names) -> list[RawBlock]:
    """The blocks with the groups that the file means.

    gmsh gives the name of a group 0 to another number, which may be in use. Format 2 has no way to say
    "no group" but 0, which gmsh writes on every element if it has no groups or saves all, and else on none.
    """
    named_zero = {dim for dim, number in names if number == 0}
    grouped = bool(named_zero) or any(number for *_, groups in blocks for number, _ in groups)
    corrected = []
    for dim, kind, count, nodes, found in blocks:
        groups = found if version > 2 else (found or [(0, b"")]) if grouped else []
        if dim in named_zero:
            groups = [(number, names.get((dim, number), b"")) for number, _ in groups]
        corrected.append((dim, kind, count, nodes, groups))
    return corrected

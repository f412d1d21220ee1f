"""Nastran bulk data in short, long or free fields. An element's group is the number of its property.

gmsh reads these too, but not elements in long fields, blank properties or included files.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from meshes.arrays import rows_of
from meshes.errors import MeshError
from meshes.formats.attributes import UNSET, by_tag
from meshes.formats.structural.includes import with_includes
from meshes.preparation.elements import Block, Elements, in_gmsh_order

# Each card's shape, and the most nodes that it has. What follows those is no node.
_CARDS = {
    card: (shape, most)
    for shape, most, cards in [
        ("line", 2, "CBAR CBEAM CROD CTUBE"),
        ("triangle", 3, "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3"),
        ("triangle", 6, "CTRIA6 CTRAX6 CTRIAX CPLSTN6 CPLSTS6"),
        ("quadrilateral", 4, "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4"),
        ("quadrilateral", 8, "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8"),
        ("quadrilateral", 9, "CQUAD CQUAD9 CQUADX"),
        ("tetrahedron", 10, "CTETRA"),
        ("pyramid", 13, "CPYRAM CPYRA"),
        ("prism", 15, "CPENTA"),
        ("hexahedron", 20, "CHEXA"),
    ]
    for card in cards.split()
}
_INCLUDE = re.compile(r"""^INCLUDE\s+['"]?(?P<name>[^'"\n]+).*""", re.M | re.I)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])")  # 1.5-3 is 0.0015


def read_nastran(path: Path) -> Elements:
    """The nodes must be in the basic coordinate system."""
    bulk = re.split(r"^\s*BEGIN\s+BULK.*", with_includes(path, _INCLUDE), maxsplit=1, flags=re.M | re.I)[-1]
    bulk, *end = re.split(r"^ *ENDDATA", bulk, maxsplit=1, flags=re.M | re.I)
    if not end:
        raise ValueError("its last line is not ENDDATA")
    numbers, points, cells = [], [], defaultdict(list)
    for card, *fields in _cards(bulk):
        if card in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise MeshError("It has nodes in a local coordinate system. Export them in the basic one.")
        if card == "GRID":
            numbers.append(int(fields[0]))
            points.append([_real(field) for field in (*fields, "")[2:5]])
        elif card in _CARDS:
            shape, most = _CARDS[card]
            nodes = [node for field in fields[2 : 2 + most] if (node := int(field or 0))]
            cells[shape, len(nodes)].append([int(fields[1] or UNSET), *nodes])
    blocks: list[Block] = []
    for (shape, _), rows in cells.items():
        table = np.array(rows)
        blocks += by_tag(in_gmsh_order(shape, rows_of(table[:, 1:], np.array(numbers))), table[:, 0])
    return Elements(np.array(points).reshape(-1, 3), blocks)


def _cards(bulk: str) -> Iterator[list[str]]:
    """Each card's name and fields, with those of its continuation lines."""
    card: list[str] = []
    for line in bulk.upper().splitlines():
        line = line.partition("$")[0].rstrip().expandtabs(8)
        if not line:
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in head else 8
        if "," in line:
            fields = [field.strip() for field in line.split(",")[1:]]
            if re.fullmatch(r"[+*](?![\d.]*\.)\w*", fields[-1]) or fields[count:] == [""]:
                fields.pop()  # the mark of a continuation
            fields += [""] * (count - len(fields))
        else:
            fields = [line[start : start + 64 // count].strip() for start in range(8, 72, 64 // count)]
        if head[:1] not in ("", "+", "*"):
            yield from [card] if card else ()
            card = [head.rstrip("* ")]
        card += fields
    yield from [card] if card else ()


def _real(field: str) -> float:
    return float(_BARE_EXPONENT.sub("E", field.replace("D", "E")) or 0)

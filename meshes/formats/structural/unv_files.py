"""I-DEAS universal files, as Salome writes them: nodes, elements, and groups of both.

gmsh reads these too, but can lose groups and cells without a word.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from meshes.arrays import Indices, rows_of
from meshes.errors import MeshError
from meshes.preparation.elements import Block, Elements, Tag, decode

_NODES, _ELEMENTS = (781, 2411), (2412,)
_GROUPS = dict.fromkeys((2435, 2452, 2467, 2477), 4) | dict.fromkeys((2417, 2429, 2430, 2432), 2)
"""The datasets of groups, and how many numbers they have for each member."""

_NODE, _ELEMENT = 7, 8
_BEAMS, _PLATES, _SOLIDS = range(11, 33), range(41, 97), range(111, 120)
# By the number of nodes: the shape, and where gmsh's nodes are. Here, edge nodes stand between their ends.
_LINES = {2: ("line", [0, 1]), 3: ("line", [0, 2, 1])}
_FACES = {
    3: ("triangle", [0, 1, 2]), 6: ("triangle", [0, 2, 4, 1, 3, 5]), 4: ("quadrilateral", [0, 1, 2, 3]),
    8: ("quadrilateral", [0, 2, 4, 6, 1, 3, 5, 7]),
}  # fmt: skip
_VOLUMES = {
    4: ("tetrahedron", [0, 1, 2, 3]), 10: ("tetrahedron", [0, 2, 4, 9, 1, 3, 5, 6, 8, 7]),
    5: ("pyramid", [*range(5)]), 6: ("prism", [*range(6)]), 8: ("hexahedron", [*range(8)]),
}  # fmt: skip


def read_unv(path: Path) -> Elements:
    """Coordinates are taken as they stand, whatever units the file names."""
    *parts, tail = re.split(r"^ {0,4}-1[ \t\r]*$", decode(path.read_bytes()), flags=re.M)
    if tail.strip() or not parts or len(parts) % 2:
        raise ValueError("its last dataset does not end with -1")
    datasets = [(int(number), text) for number, _, text in (p.strip().partition("\n") for p in parts[1::2])]

    def words(kinds: tuple[int, ...]) -> list[str]:
        return (
            " ".join(text for number, text in datasets if number in kinds).upper().replace("D", "E").split()
        )

    nodes = np.array(words(_NODES), dtype=np.float64).reshape(-1, 7)
    numbers = nodes[:, 0].astype(np.int64)
    groups = [
        group for number, text in datasets if number in _GROUPS for group in _groups(text, _GROUPS[number])
    ]
    blocks = []
    for shape, labels, cells in _elements(list(map(int, words(_ELEMENTS)))):
        cells = rows_of(cells, numbers)
        blocks.append(Block(shape, cells))
        for tag, members in groups:
            blocks.append(Block(shape, cells[np.isin(labels, members[members[:, 0] == _ELEMENT, 1])], (tag,)))
    node_sets = [(tag, rows_of(members[members[:, 0] == _NODE, 1], numbers)) for tag, members in groups]
    return Elements(nodes[:, 4:], blocks, node_sets=node_sets)


def _elements(values: list[int]) -> Iterator[tuple[str, Indices, Indices]]:
    """The shape, the labels and the nodes of each kind of element."""
    found, position = defaultdict(list), 0
    while position < len(values):
        label, kind, _, _, _, count = values[position : position + 6]
        position += 9 if kind in _BEAMS else 6
        found[kind, count].append([label, *values[position : position + count]])
        position += max(count, 0)
    for (kind, count), rows in found.items():
        shapes = (
            _LINES if kind in _BEAMS else _FACES if kind in _PLATES else _VOLUMES if kind in _SOLIDS else {}
        )
        if count in shapes:
            table = np.array(rows).reshape(-1, 1 + count)
            yield shapes[count][0], table[:, 0], table[:, 1:][:, shapes[count][1]]
        elif shapes or count > 2:  # springs and masses have no shape
            raise MeshError(
                f"It has elements of type {kind} with {count} nodes. Use triangles or tetrahedra."
            )


def _groups(text: str, width: int) -> Iterator[tuple[Tag, Indices]]:
    """Each group with a row for each member, which starts with its kind and its label."""
    lines = iter(text.splitlines())
    for head in lines:
        number, *_, count = map(int, head.split())
        name = next(lines, "").strip()
        rows = [next(lines, "") for _ in range(min(-(-count * width // 8), len(text)))]
        yield (number, name or None), np.array(" ".join(rows).split(), dtype=np.int64).reshape(count, width)

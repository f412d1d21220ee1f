"""Elements from Abaqus and CalculiX input files, flat or in parts: element sets, surfaces and node sets."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import Indices, rows_of
from meshes.errors import MeshError
from meshes.formats.structural.abaqus_syntax import Section, sections
from meshes.preparation.elements import Block, Elements, Tag, in_gmsh_order, sides_of

# Each family of element types, whose name goes on with the number of nodes, and its shapes by that number.
_FAMILIES = {
    r"(?:D|DC|A|F|Q)?C3D|F3D": {
        4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism", 8: "hexahedron",
        20: "hexahedron", 27: "hexahedron",
    },
    r"CPS|CPEG?|CG?AX|[AD]C2D|[AD]CAX|D?S|(?:SF)?M3D|R3D|STRI": {
        3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral",
    },
    r"T[23]D|R2D|RAX|DC1D": {2: "line", 3: "line"},
}  # fmt: skip
_OTHER_TYPES = {r"B[23][13]": ("line", 2), r"B[23]2": ("line", 3), "STRI65": ("triangle", 6)}
_NOT_GEOMETRY = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "DCOUP")
_SIDES = {
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "prism": "123 456 1254 2365 3146",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_GMSH_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")
_PER_INSTANCE = 2**32
"""Each instance has numbers of its own, so a node or an element is known by instance * this + number."""

type _Sets = dict[tuple[int, str], list[Indices]]
"""By instance and name in capitals."""


def read_abaqus(path: Path) -> Elements:
    """Sets are numbered in the order in which the file names them."""
    found = sections(path)
    keywords = [section.keyword for section in found]
    if any(
        keywords.count(word) != keywords.count(f"END {word}") for word in ("PART", "INSTANCE", "ASSEMBLY")
    ):
        raise ValueError("a part, an instance or the assembly has no end")
    model = _Model()
    for instance, section in _assembled(found, model):
        model.add(instance, section)
    elements = model.elements()
    used = np.unique(np.concatenate([np.empty(0, int), *(block.nodes.ravel() for block in elements.blocks)]))
    if keywords[-1] in ("NODE", "ELEMENT") and len(used) < 0.98 * len(elements.points) - 8:
        raise ValueError("it ends while many nodes are still in no element")
    return elements


def _assembled(found: list[Section], model: "_Model") -> Iterator[tuple[int, Section]]:
    """Each section with its instance, 0 for none. Those of a part come once for each of its instances."""
    parts: dict[str, list[Section]] = {}
    has_instances = any(section.keyword == "INSTANCE" for section in found)
    part, instance = None, 0
    for section in found:
        name = section.parameters.get("NAME", "").upper()
        if section.keyword == "PART" and has_instances:
            part = parts.setdefault(name, [])
        elif section.keyword in ("PART", "INSTANCE"):
            instance = model.instances.setdefault(name, len(model.instances) + 1)
            model.placements[instance] = [[float(x or 0) for x in row] for row in section.rows()]
            yield from (
                (instance, inner) for inner in parts.get(section.parameters.get("PART", "").upper(), ())
            )
        elif section.keyword in ("END PART", "END INSTANCE"):
            part, instance = None, 0
        elif part is not None:
            part.append(section)
        else:
            own = section.parameters.get("INSTANCE")
            yield model.instances[own.upper()] if own else instance, section


@dataclass
class _Model:
    """What the sections have defined so far. ``tags`` has the sets that become groups, by key."""

    instances: dict[str, int] = field(default_factory=dict)
    placements: dict[int, list[list[float]]] = field(default_factory=dict)
    nodes: list[tuple[Indices, NDArray[np.float64]]] = field(default_factory=list)
    cells: list[tuple[Indices, Block]] = field(default_factory=list)
    element_sets: _Sets = field(default_factory=lambda: defaultdict(list))
    node_sets: _Sets = field(default_factory=lambda: defaultdict(list))
    surfaces: list[tuple[str, Indices, int]] = field(default_factory=list)
    tags: dict[str, Tag] = field(default_factory=dict)

    def add(self, instance: int, section: Section) -> None:
        keyword, given = section.keyword, section.parameters
        if (keyword in _GENERATORS and section.text.strip()) or given.get("SYSTEM", "R").upper() != "R":
            raise MeshError(f"Its *{keyword} generates or moves nodes or elements. Export a plain mesh.")
        if keyword == "NODE":
            table = np.array([[x or 0 for x in (*row, 0, 0)[:4]] for row in section.rows()], float).reshape(
                -1, 4
            )
            ids = instance * _PER_INSTANCE + table[:, 0].astype(np.int64)
            self.nodes.append((ids, _placed(table[:, 1:], self.placements.get(instance, []))))
            self._extend(self.node_sets, instance, given.get("NSET"), ids, section)
        elif keyword == "ELEMENT" and not given["TYPE"].upper().startswith(_NOT_GEOMETRY):
            shape, count = _element_type(given["TYPE"].upper())
            numbers = np.array(section.text.replace(",", " ").split(), np.int64).reshape(-1, count + 1)
            numbers += instance * _PER_INSTANCE
            nodes = numbers[:, [1, -1]] if shape == "line" else numbers[:, 1:]
            self.cells.append((numbers[:, 0], in_gmsh_order(shape, nodes)))
            self._extend(self.element_sets, instance, given.get("ELSET"), numbers[:, 0], section)
        elif keyword in ("ELSET", "NSET"):
            sets = self.element_sets if keyword == "ELSET" else self.node_sets
            self._extend(sets, instance, given[keyword], self._listed(sets, instance, section), section)
        elif keyword == "SURFACE":
            self._add_surface(instance, section)
        elif keyword == "SOLID SECTION" and "MATERIAL" in given and given["ELSET"].upper() not in self.tags:
            ids = self._members(self.element_sets, instance, given["ELSET"])
            self._extend(self.element_sets, instance, given["MATERIAL"], ids, section)

    def elements(self) -> Elements:
        if not self.nodes or not self.cells:
            raise ValueError("it lacks *NODE or *ELEMENT")
        ids, points = (np.concatenate(column) for column in zip(*self.nodes, strict=True))
        blocks, sets = [], list(self._shown(self.element_sets))
        for numbers, block in self.cells:
            nodes = rows_of(block.nodes, ids)
            blocks.append(Block(block.shape, nodes))
            blocks += [Block(block.shape, nodes[np.isin(numbers, members)], (tag,)) for tag, members in sets]
            for name, members, side in self.surfaces:
                if len(chosen := nodes[np.isin(numbers, members)]):
                    whole = Block(block.shape, chosen, (self.tags[name],))
                    blocks.append(
                        sides_of(chosen, _SIDES[block.shape].split()[side - 1], *whole.groups)
                        if side
                        else whole
                    )
        node_sets = [(tag, rows_of(members, ids)) for tag, members in self._shown(self.node_sets)]
        return Elements(points, _without_entities(blocks), node_sets=node_sets)

    def _add_surface(self, instance: int, section: Section) -> None:
        name, kind = section.parameters["NAME"], section.parameters.get("TYPE", "ELEMENT").upper()
        for members, *rest in section.rows() if kind in ("ELEMENT", "NODE") else ():
            side = re.fullmatch(r"[SE]([1-6])|SPOS|SNEG", rest[0].upper()) if rest else None
            if kind == "NODE":
                self._extend(
                    self.node_sets, instance, name, self._members(self.node_sets, instance, members), section
                )
            elif side:
                self.tags.setdefault(name.upper(), (len(self.tags) + 1, name))
                ids = self._members(self.element_sets, instance, members)
                self.surfaces.append((name.upper(), ids, int(side[1] or 0)))
            else:
                raise MeshError(
                    f"Its surface '{name}' does not say which side of '{members}' it means, as in S1."
                )

    def _extend(self, sets: _Sets, instance: int, name: str | None, ids: Indices, section: Section) -> None:
        if name:
            sets[instance, name.upper()].append(ids)
            if "INSTANCE" in section.parameters:  # the set belongs to the assembly
                sets[0, name.upper()].append(ids)
            if "INTERNAL" not in section.parameters:
                self.tags.setdefault(name.upper(), (len(self.tags) + 1, name))

    def _listed(self, sets: _Sets, instance: int, section: Section) -> Indices:
        rows, parts = section.rows(), [np.empty(0, np.int64)]
        if "GENERATE" in section.parameters:
            known = sum(len(ids) for ids, _ in (*self.nodes, *self.cells))
            for first, last, step, *_ in ([*map(int, row), 1] for row in rows):
                if (last - first) // step > 1000 * known + 10**6:
                    raise ValueError(f"a set runs up to the number {last}")
                parts.append(instance * _PER_INSTANCE + np.arange(first, last + 1, step))
        elif section.keyword == "NSET" and "ELSET" in section.parameters:
            members = self._members(self.element_sets, instance, section.parameters["ELSET"])
            parts += [block.nodes[np.isin(numbers, members)].ravel() for numbers, block in self.cells]
        else:
            words = [word for row in rows for word in row if word]
            parts.append(instance * _PER_INSTANCE + np.array([w for w in words if w.isdigit()], np.int64))
            parts += [self._members(sets, instance, word) for word in words if not word.isdigit()]
        return np.concatenate(parts)

    def _members(self, sets: _Sets, instance: int, word: str) -> Indices:
        """A number or a set, either of which may have its instance's name in front."""
        prefix, _, rest = word.upper().partition(".")
        instance, key = (
            (self.instances[prefix], rest) if rest and prefix in self.instances else (instance, word.upper())
        )
        if key.isdigit():
            return np.array([instance * _PER_INSTANCE + int(key)])
        if (instance, key) not in sets:
            raise ValueError(f"it uses the set '{word}' without defining it")
        return np.concatenate(sets[instance, key])

    def _shown(self, sets: _Sets) -> Iterator[tuple[Tag, Indices]]:
        for name, tag in self.tags.items():
            if parts := [ids for (_, key), lists in sets.items() if key == name for ids in lists]:
                yield tag, np.concatenate(parts)


def _element_type(name: str) -> tuple[str, int]:
    """The shape and the number of nodes."""
    for pattern, found in _OTHER_TYPES.items():
        if re.match(pattern, name):
            return found
    for family, shapes in _FAMILIES.items():
        if (match := re.match(rf"(?:{family})(\d+)", name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise MeshError(f"It has elements of type '{name}'. Use solid or plane ones, such as C3D4 or CPS3.")


def _placed(x: NDArray[np.float64], rows: list[list[float]]) -> NDArray[np.float64]:
    """An instance's first row moves it. Its second gives two points on an axis, and degrees to turn."""
    if rows:
        x = x + [*rows[0], 0, 0][:3]
    if len(rows) > 1:
        from scipy.spatial.transform import Rotation

        start, axis = np.array(rows[1][:3]), np.subtract(rows[1][3:6], rows[1][:3])
        x = start + Rotation.from_rotvec(rows[1][6] * axis / np.linalg.norm(axis), degrees=True).apply(
            x - start
        )
    return x


def _without_entities(blocks: list[Block]) -> list[Block]:
    """gmsh adds a set for each of its shapes. They count only in a dimension that has no other set."""
    blocks = [block for block in blocks if len(block.nodes)]
    is_entity = [any(_GMSH_ENTITY.fullmatch(name or "") for _, name in block.groups) for block in blocks]
    named = {
        block.dim for block, entity in zip(blocks, is_entity, strict=True) if block.groups and not entity
    }
    return [b for b, entity in zip(blocks, is_entity, strict=True) if not (entity and b.dim in named)]

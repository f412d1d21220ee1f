"""A program that opens one file in gmsh and saves its nodes and elements as arrays.

gmsh prints, exits and crashes on bad input, and its library is large. So it gets a process of its own.
This file is run by its path and imports nothing of the project, to keep MPI out of that process.

Usage: gmsh_worker.py SOCKET INPUT OUTPUT [NAME=NUMBER ...]

A printed line that starts with "Note: " or "Refused: " is passed on to the user. Once the arrays are saved,
it answers calls of gmsh's functions that come through the file descriptor SOCKET, until that is closed.
"""

import importlib
import math
import os
import pickle
import re
import resource
import sys
import threading
import time
from array import array
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

# Importing NumPy takes longer than meshing a small case, and gmsh can do without it.
sys.modules["numpy"] = None  # type: ignore[assignment]
gmsh = importlib.import_module("gmsh")

_NODES_WORTH_NUMPY = 50_000
_DEFAULT_CELLS = 8000
_CELLS_PER_CUBE = {2: 2.5, 3: 5}


def main(source: Path, output: Path, numbers: list[str]) -> None:
    threading.Thread(target=_exit_with, args=(os.getppid(),), daemon=True).start()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.option.setNumber("General.NoPopup", 1)
    gmsh.option.setNumber("General.ExpertMode", 1)
    given = {name: float(value) for name, _, value in (number.partition("=") for number in numbers)}
    groups_as_entities = False
    if source.suffix == ".geo":
        _mesh(source, given)
    elif source.suffix in (".step", ".brep"):
        _mesh_shapes(source, **given)
    else:
        groups_as_entities = _read(source)
    if gmsh.option.getNumber("Mesh.NbNodes") > _NODES_WORTH_NUMPY:
        del sys.modules["numpy"]
        importlib.reload(gmsh)  # The model lives on in the library.
    tags, x, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    found, views = list(_blocks(groups_as_entities)), list(_views())
    blocks, elements = [block for block, _ in found], [_packed("Q", own) for _, own in found if views]
    with output.open("wb") as file:
        pickle.dump((_packed("Q", tags), _packed("d", x), scale, blocks, elements, views), file)


def _serve(line: int) -> None:
    gmsh.option.setNumber("General.Verbosity", 1)  # at 0, gmsh raises no errors
    with os.fdopen(line, "rb", closefd=False) as calls, os.fdopen(line, "wb") as answers:
        answer: Any = 0
        while True:
            pickle.dump(answer, answers)
            answers.flush()
            if not calls.peek(1):
                return
            function, arguments = pickle.load(calls)
            try:
                answer = attrgetter(function)(gmsh)(*arguments)
            except Exception:  # gmsh raises no other kind
                answer = None


def _packed(code: str, values: Any) -> Any:
    return array(code, values) if isinstance(values, list) else values


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _read(source: Path) -> bool:
    """Read a mesh file. Return whether its physical numbers have taken the place of its entities."""
    # A damaged count must not fill the memory or loop for ever.
    size = source.stat().st_size
    for limit, value in (
        (resource.RLIMIT_AS, 4 * 2**30 + 100 * size),
        (resource.RLIMIT_CPU, 20 + size // 10**5),
    ):
        current = resource.getrlimit(limit)[0]
        if current == resource.RLIM_INFINITY or current > value:
            resource.setrlimit(limit, (value, value))
    if source.suffix != ".msh":
        models = len(gmsh.model.list())
        gmsh.merge(str(source))
        if len(gmsh.model.list()) > models + 1:
            sys.exit("Refused: It holds more than one mesh. Write each to a file of its own.")
        return source.suffix in (".bdf", ".mesh")
    # Format 2 gives each element its own group, but gmsh gives an entity the groups of all its elements.
    with source.open("rb") as file:
        old_format = file.read(64).split()[1].startswith(b"2")
    gmsh.option.setNumber("Mesh.SwitchElementTags", old_format)
    gmsh.merge(str(source))
    if old_format and gmsh.model.getNumberOfPartitions():
        # gmsh has made new entities for the partitions, so the numbers are lost.
        gmsh.clear()
        gmsh.option.setNumber("Mesh.SwitchElementTags", 0)
        gmsh.merge(str(source))
        return False
    return old_format


def _mesh(source: Path, numbers: dict[str, float]) -> None:
    for name, value in numbers.items():
        gmsh.parser.setNumber(name, [value])
    gmsh.merge(str(source))
    dim = gmsh.model.getDimension()
    if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)


def _mesh_shapes(source: Path, size: float, most_cells: float) -> None:
    """Mesh a CAD file with a region for each of its solids, or of its faces if it has no solid."""
    gmsh.merge(str(source))
    dim = gmsh.model.getDimension()
    if dim < 2:
        sys.exit("Refused: It holds no solid and no face. Export the shape that the fluid fills.")
    _join_and_group(dim)
    measure = sum(abs(gmsh.model.occ.getMass(*shape)) for shape in gmsh.model.getEntities(dim))
    if not size:
        size = float(f"{(_CELLS_PER_CUBE[dim] * measure / _DEFAULT_CELLS) ** (1 / dim):.2g}")
        print(f"Note: It is meshed with mesh_size = {size:g}. Set that key for other cells.")
    if (cells := _CELLS_PER_CUBE[dim] * measure / max(size, 1e-50) ** dim) > most_cells:
        box = gmsh.model.getBoundingBox(-1, -1)
        sys.exit(
            f"Refused: mesh_size = {size:g} asks for about {cells:.1e} cells; the limit is {most_cells:.0e}. "
            f"It is a length before 'scale', and the shapes are {math.dist(box[:3], box[3:]):.3g} across."
        )
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(2)
    if _has_folded_cell(dim):
        gmsh.model.mesh.setOrder(1)
        print("Note: Curved cells would fold, so the cells are straight. A lower 'mesh_size' may cure that.")


def _join_and_group(dim: int) -> None:
    """What two shapes have in common goes to the smaller, as an insert that is drawn inside a housing."""
    occ, shapes = gmsh.model.occ, gmsh.model.getEntities(dim)
    names, sizes = [_label(*shape) for shape in shapes], [abs(occ.getMass(*shape)) for shape in shapes]
    pieces = occ.fragment(shapes, [])[1] if len(shapes) > 1 else [shapes]
    occ.synchronize()
    owners = {tag: i for i in sorted(range(len(shapes)), key=lambda i: -sizes[i]) for _, tag in pieces[i]}
    if sum(map(len, pieces)) > len(owners):
        print("Note: Some of its shapes overlap. What two have in common goes to the smaller.")
    for i in sorted(set(owners.values())) if len(shapes) > 1 else ():
        name = f"{names[i]}_{i + 1}" if names[i] and names.count(names[i]) > 1 else names[i]
        gmsh.model.addPhysicalGroup(dim, [tag for tag in owners if owners[tag] == i], i + 1, name)
    for number, (_, tag) in enumerate(gmsh.model.getEntities(dim - 1), start=1):
        if len(gmsh.model.getAdjacencies(dim - 1, tag)[0]):
            gmsh.model.addPhysicalGroup(dim - 1, [tag], number)


def _label(dim: int, tag: int) -> str:
    """The part's own name, from a path through the assembly, unless the exporter has made it up."""
    name = gmsh.model.getEntityName(dim, tag).rpartition("/")[2].strip()
    return "" if re.match(r"Open CASCADE|SOLID$|COMPOUND$|=>|\d+$", name) else name


def _has_folded_cell(dim: int) -> bool:
    cells = gmsh.model.mesh.getElements(dim)[1]
    return any(min(gmsh.model.mesh.getElementQualities(tags, "minSJ")) < 0.02 for tags in cells)


def _views() -> Iterator[tuple[str, str, Any, Any]]:
    """The name, the kind, the tags and the last values of each field on the nodes or the elements."""
    gmsh.option.setNumber("General.Verbosity", 0)
    for view in gmsh.view.getTags():
        last = int(gmsh.view.option.getNumber(view, "NbTimeStep")) - 1
        try:
            kind, tags, values, *_ = gmsh.view.getHomogeneousModelData(view, last)
        except Exception:  # gmsh raises no other kind. A view of lists lies on no mesh.
            continue
        yield gmsh.view.option.getString(view, "Name"), kind, _packed("Q", tags), _packed("d", values)


def _blocks(groups_as_entities: bool) -> Iterator[tuple[tuple[int, str, int, Any, list[Any]], Any]]:
    """The dimension, type, nodes per element, node tags and groups of like elements, and their own tags."""
    for dim, tag in gmsh.model.getEntities():
        is_partition_boundary = gmsh.model.getParent(dim, tag)[0] > dim
        if dim == 0 or is_partition_boundary:
            continue
        numbers = [tag] if groups_as_entities else gmsh.model.getPhysicalGroupsForEntity(dim, tag)
        groups = [(number, _name(dim, number)) for number in sorted({abs(int(n)) for n in numbers})]
        for kind, elements, flat in zip(*gmsh.model.mesh.getElements(dim, tag), strict=True):
            name, _, _, count, *_ = gmsh.model.mesh.getElementProperties(kind)
            yield (dim, name, count, _packed("Q", flat), groups), elements


def _name(dim: int, number: int) -> bytes:
    try:
        return gmsh.model.getPhysicalName(dim, number).encode()
    except UnicodeDecodeError as error:
        return error.object


if __name__ == "__main__":
    os.set_inheritable(int(sys.argv[1]), False)  # a script may start programs that outlive it
    try:
        main(Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
    except Exception as error:
        sys.exit(f"Error : {str(error) or type(error).__name__}")
    sys.stdout.flush()
    _serve(int(sys.argv[1]))
    os._exit(0)  # Freeing a large model takes gmsh a while.

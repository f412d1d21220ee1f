"""A program that opens one file in gmsh and saves its nodes and elements as arrays.

gmsh prints, exits and crashes on bad input, and its library is large. So it gets a process of its own.
This file is run by its path and imports nothing of the project, to keep MPI out of that process.

Usage: gmsh_worker.py INPUT OUTPUT [NAME=NUMBER ...]
"""

import importlib
import os
import pickle
import resource
import sys
import threading
import time
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Importing NumPy takes longer than meshing a small case, and gmsh can do without it.
sys.modules["numpy"] = None  # type: ignore[assignment]
gmsh = importlib.import_module("gmsh")

_NODES_WORTH_NUMPY = 50_000


def main(source: Path, output: Path, numbers: list[str]) -> None:
    threading.Thread(target=_exit_with, args=(os.getppid(),), daemon=True).start()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.option.setNumber("General.NoPopup", 1)
    gmsh.option.setNumber("General.ExpertMode", 1)
    if source.suffix == ".msh":
        groups_as_entities = _read(source)
    else:
        groups_as_entities = False
        _mesh(source, numbers)
    if gmsh.option.getNumber("Mesh.NbNodes") > _NODES_WORTH_NUMPY:
        del sys.modules["numpy"]
        importlib.reload(gmsh)  # The model lives on in the library.
    tags, x, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    with output.open("wb") as file:
        pickle.dump((_packed("Q", tags), _packed("d", x), scale, list(_blocks(groups_as_entities))), file)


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


def _mesh(source: Path, numbers: list[str]) -> None:
    for name, _, value in (number.partition("=") for number in numbers):
        gmsh.parser.setNumber(name, [float(value)])
    gmsh.merge(str(source))
    dim = gmsh.model.getDimension()
    if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)


def _blocks(groups_as_entities: bool) -> Iterator[tuple[int, str, int, Any, list[tuple[int, bytes]]]]:
    """The dimension, type, nodes per element, node tags and groups of each set of like elements."""
    for dim, tag in gmsh.model.getEntities():
        is_partition_boundary = gmsh.model.getParent(dim, tag)[0] > dim
        if dim == 0 or is_partition_boundary:
            continue
        numbers = [tag] if groups_as_entities else gmsh.model.getPhysicalGroupsForEntity(dim, tag)
        groups = [(number, _name(dim, number)) for number in sorted({abs(int(n)) for n in numbers})]
        types, _, nodes = gmsh.model.mesh.getElements(dim, tag)
        for kind, flat in zip(types, nodes, strict=True):
            name, _, _, count, *_ = gmsh.model.mesh.getElementProperties(kind)
            yield dim, name, count, _packed("Q", flat), groups


def _name(dim: int, number: int) -> bytes:
    try:
        return gmsh.model.getPhysicalName(dim, number).encode()
    except UnicodeDecodeError as error:
        return error.object


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
    except Exception as error:
        sys.exit(f"Error : {str(error) or type(error).__name__}")
    os._exit(0)  # Freeing a large model takes gmsh a while.

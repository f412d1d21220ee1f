"""Facet groups that are kept in a file of their own. The functions are collective."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from meshes.arrays import Indices, sorted_unique
from meshes.collective import on_root
from meshes.errors import MeshError
from meshes.formats.attributes import whole_numbers
from meshes.formats.damage import damage_reported
from meshes.formats.fenics.xdmf_files import read_xdmf, tagged_dimensions
from meshes.preparation.elements import Block, Elements, Notes
from meshes.preparation.incidence import find_sides
from meshes.preparation.search import nearest
from meshes.preparation.simplices import split_cells, split_facets
from ranks.exchange import Route
from ranks.slices import Slices, anywhere

_CUSTOMARY = ("{}_facets", "{}_boundaries", "facet_{}")
_SINGLE_PRECISION = 2e-7


def with_facets(mesh: Elements, other: Elements, name: str) -> Elements:
    """The mesh with the facet groups of the file ``name``, whose points may be in another order."""
    dim = mesh.dim
    facets = [block for block in other.blocks if block.dim == dim - 1 and block.groups]
    if not facets:
        raise MeshError(f"'{name}' holds no tagged facets of a {dim}D mesh.")
    rows = _same_points(mesh, other, np.concatenate([block.nodes.ravel() for block in facets]))
    ends = np.cumsum([block.nodes.size for block in facets])
    if rows is None:
        raise MeshError(f"'{name}' has other points than the mesh. Write both from one mesh.")
    facets = [
        replace(block, nodes=part.reshape(block.nodes.shape))
        for block, part in zip(facets, np.split(rows, ends[:-1]), strict=True)
    ]
    return replace(mesh, blocks=[block for block in mesh.blocks if block.dim == dim] + facets)


def with_partner(mesh: Elements, path: Path, notes: Notes) -> Elements:
    """An XDMF mesh with the facet groups of the one file in its folder that tags its facets, if any does."""
    if any(block.dim < mesh.dim for block in mesh.blocks):
        return mesh
    customary = (path.with_stem(pattern.format(path.stem)) for pattern in _CUSTOMARY)
    if named := on_root(mesh.comm, lambda: next(filter(Path.is_file, customary), None)):
        with damage_reported(named):
            found = {named.name: with_facets(mesh, read_xdmf(named, Notes(), comm=mesh.comm), named.name)}
    else:
        faults = Notes()
        found = dict(_partners(mesh, path, faults))
        if not found:
            notes.entries += faults.entries
            return mesh
    if len(found) > 1 and anywhere(mesh.comm, len(set(map(_facet_groups, found.values()))) > 1):
        notes.warn(
            f"The files {', '.join(map(repr, found))} all tag the facets of '{path.name}', each in its own "
            "way, so none is used. Name the right one as 'facets'."
        )
        return mesh
    name = next(iter(found))
    notes.info(f"The boundary groups come from '{name}'.")
    return found[name]


def all_are_sides(mesh: Elements) -> bool:
    """Whether each facet is a side of a cell. Those of a coarser mesh, on the same points, are not."""
    dim = mesh.dim
    cells = [split_cells(block, mesh.points)[0][:, : dim + 1] for block in mesh.blocks if block.dim == dim]
    facets = [split_facets(block) for block in mesh.blocks if block.dim == dim - 1]
    slots = find_sides(Slices(mesh.comm, len(mesh.points)), np.concatenate(cells), np.concatenate(facets))
    return not anywhere(mesh.comm, slots < 0)


def _partners(mesh: Elements, path: Path, faults: Notes) -> Iterator[tuple[str, Elements]]:
    comm = mesh.comm
    for file in on_root(comm, lambda: sorted(path.parent.iterdir())):
        if file.suffix.lower() not in (".xdmf", ".xmf") or file == path or file.name.startswith("."):
            continue
        try:
            with damage_reported(file):
                if mesh.dim - 1 not in on_root(comm, partial(tagged_dimensions, file)):
                    continue
                other = read_xdmf(file, Notes(), comm=comm)
                if other.dim < mesh.dim and any(
                    whole_numbers(f.read(), comm) is None for f in other.fields.values()
                ):
                    continue  # a result on walls or an interface, in which some field happens to be whole
        except (MeshError, OSError) as error:
            faults.info(f"No boundary groups can come from '{file.name}'. {error}")
            continue
        try:
            candidate = with_facets(mesh, other, file.name)
        except MeshError:
            continue
        if other.dim <= mesh.dim and all_are_sides(candidate):
            yield file.name, candidate


def _same_points(mesh: Elements, other: Elements, needed: Indices) -> Indices | None:
    """The mesh's row for each of the other's points that are ``needed``, or None if it lacks one."""
    comm = mesh.comm
    own, others = Slices(comm, len(mesh.points)), Slices(comm, len(other.points))
    if not others.total or not anywhere(comm, not np.array_equal(mesh.points, other.points)):
        return None if anywhere(comm, needed >= own.total) else needed
    if anywhere(comm, [not np.isfinite(elements.points).all() for elements in (mesh, other)]):
        return None
    nodes = np.concatenate([block.nodes.ravel() for block in mesh.blocks if block.dim == mesh.dim])
    used = sorted_unique(own.send(sorted_unique(nodes))[0])
    reach = _SINGLE_PRECISION * comm.allreduce(abs(mesh.points[used]).max(initial=0.0), op=MPI.MAX)
    rows = nearest(comm, mesh.points[used], own.start + used, others.fetch(other.points, needed), reach)
    return None if anywhere(comm, rows < 0) else rows


def _facet_groups(mesh: Elements) -> frozenset[tuple[object, bytes]]:
    """Each group with the facets that fall to this rank."""

    def content(block: Block) -> bytes:
        facets = np.sort(split_facets(block), axis=1)
        return np.unique(Route(mesh.comm, facets[:, 0] % mesh.comm.size).send(facets)[0], axis=0).tobytes()

    return frozenset((block.groups, content(block)) for block in mesh.blocks if block.dim < mesh.dim)

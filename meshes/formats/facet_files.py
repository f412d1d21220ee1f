"""Facet groups that are kept in a file of their own."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from meshes.arrays import Indices
from meshes.errors import MeshError
from meshes.formats.attributes import whole_numbers
from meshes.formats.damage import damage_reported
from meshes.formats.fenics.xdmf_files import read_xdmf, tagged_dimensions
from meshes.preparation.elements import Block, Elements, Notes
from meshes.preparation.incidence import Incidence
from meshes.preparation.simplices import split_cells, split_facets

_CUSTOMARY = ("{}_facets", "{}_boundaries", "facet_{}")
_SINGLE_PRECISION = 2e-7


def with_facets(mesh: Elements, other: Elements, name: str) -> Elements:
    """The mesh with the facet groups of the file ``name``, whose points may be in another order."""
    dim = mesh.dim
    facets = [block for block in other.blocks if block.dim == dim - 1 and block.groups]
    if not facets:
        raise MeshError(f"'{name}' holds no tagged facets of a {dim}D mesh.")
    rows = _same_points(mesh, other, np.concatenate([block.nodes.ravel() for block in facets]))
    if rows is None:
        raise MeshError(f"'{name}' has other points than the mesh. Write both from one mesh.")
    facets = [replace(block, nodes=rows[block.nodes]) for block in facets]
    return replace(mesh, blocks=[block for block in mesh.blocks if block.dim == dim] + facets)


def with_partner(mesh: Elements, path: Path, notes: Notes) -> Elements:
    """An XDMF mesh with the facet groups of the one file in its folder that tags its facets, if any does."""
    if any(block.dim < mesh.dim for block in mesh.blocks):
        return mesh
    customary = (path.with_stem(pattern.format(path.stem)) for pattern in _CUSTOMARY)
    if named := next(filter(Path.is_file, customary), None):
        with damage_reported(named):
            found = {named.name: with_facets(mesh, read_xdmf(named, Notes()), named.name)}
    else:
        faults = Notes()
        found = dict(_partners(mesh, path, faults))
        if not found:
            notes.entries += faults.entries
            return mesh
    if len({_facet_groups(candidate) for candidate in found.values()}) > 1:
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
    distinct = np.unique(np.sort(np.concatenate(cells), axis=1), axis=0)
    return bool((Incidence(mesh.points[:, :dim], distinct).find(np.concatenate(facets)) >= 0).all())


def _partners(mesh: Elements, path: Path, faults: Notes) -> Iterator[tuple[str, Elements]]:
    for file in sorted(path.parent.iterdir()):
        if file.suffix.lower() not in (".xdmf", ".xmf") or file == path or file.name.startswith("."):
            continue
        try:
            with damage_reported(file):
                if mesh.dim - 1 not in tagged_dimensions(file):
                    continue
                other = read_xdmf(file, Notes())
                if other.dim < mesh.dim and any(
                    whole_numbers(f.read()) is None for f in other.fields.values()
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
    """The mesh's row for each of the other's points, or None if it lacks one of those ``needed``."""
    if not len(other.points) or np.array_equal(mesh.points, other.points):
        return np.arange(len(mesh.points)) if needed.max() < len(mesh.points) else None
    if not (np.isfinite(mesh.points).all() and np.isfinite(other.points).all()):
        return None
    from scipy.spatial import KDTree  # Slow to import.

    used = np.unique(np.concatenate([block.nodes.ravel() for block in mesh.blocks if block.dim == mesh.dim]))
    distances, nearest = KDTree(mesh.points[used]).query(other.points[needed])
    rows = np.zeros(len(other.points), dtype=np.int64)
    rows[needed] = used[nearest]
    return rows if distances.max() <= _SINGLE_PRECISION * abs(mesh.points[used]).max() else None


def _facet_groups(mesh: Elements) -> frozenset[tuple[object, bytes]]:
    def content(block: Block) -> bytes:
        return np.unique(np.sort(split_facets(block), axis=1), axis=0).tobytes()

    return frozenset((block.groups, content(block)) for block in mesh.blocks if block.dim < mesh.dim)

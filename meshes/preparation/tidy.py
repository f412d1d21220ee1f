"""From a file's elements to one simplex mesh with its groups."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import WHOLE_MESH, Indices, Members, MeshArrays, sorted_unique
from meshes.errors import MeshError
from meshes.preparation.elements import Block, Elements, Notes, Tag
from meshes.preparation.incidence import Incidence, set_keys
from meshes.preparation.node_sets import boundaries_of
from meshes.preparation.simplices import EDGES, split_cells, split_facets

_LARGEST_COORDINATE = 1e30


def tidy(elements: Elements, notes: Notes) -> tuple[MeshArrays, Incidence]:
    """Split cells into simplices, merge repeated ones, drop unused nodes, and find the groups' facets."""
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dim = elements.dim
    if dim < 2:
        raise MeshError(
            "It has no triangles or tetrahedra. Mesh it in 2D or 3D, and put its cells in a Physical Surface "
            "or Physical Volume: where there are physical groups, gmsh saves nothing else."
        )
    points, cells, regions = _cells([block for block in blocks if block.dim == dim], elements.points, notes)
    if cells.shape[1] > dim + 1 and not curved(points, cells).any():
        cells = cells[:, : dim + 1]
    used = sorted_unique(cells)
    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    points, cells = points[used], renumbered[cells]
    if dim == 2:
        points = np.ascontiguousarray(points[:, plane_axes(points, notes)])

    incidence = Incidence(points, cells)
    tagged = [block for block in blocks if block.dim == dim - 1 and block.groups]
    facets = [renumbered[split_facets(block)] for block in tagged]
    slots = incidence.find(np.concatenate([np.empty((0, dim), dtype=np.int64), *facets]))
    boundaries, interior = _facet_groups(_gather(tagged, map(len, facets), slots), incidence, notes)
    if elements.node_sets:
        sets = [(tag, renumbered[nodes]) for tag, nodes in elements.node_sets]
        taken = [(g.number, g.name) for g in boundaries + interior] + [(-1, g.name) for g in regions]
        boundaries += tuple(boundaries_of(sets, taken, incidence, notes))
    pieces = len(sorted_unique(incidence.pieces))
    return MeshArrays(points, cells, regions, boundaries, interior, pieces), incidence


def bulges(points: NDArray[np.float64], cells: Indices) -> NDArray[np.float64]:
    """How far each edge node of each second-order cell lies from the middle of its edge, as a vector."""
    dim = 2 if cells.shape[1] == 6 else 3
    return points[cells[:, dim + 1 :]] - points[cells[:, EDGES[dim]]].mean(axis=2)


def curved(points: NDArray[np.float64], cells: Indices) -> NDArray[np.bool_]:
    """Which second-order cells differ from straight ones by more than rounding."""
    corner = points[cells[:, 0]]
    size = np.linalg.norm(points[cells[:, 1]] - corner, axis=1)
    return abs(bulges(points, cells)).max(axis=(1, 2)) > 1e-8 * size + 1e-14 * abs(corner).max()


def _cells(
    blocks: list[Block], points: NDArray[np.float64], notes: Notes
) -> tuple[NDArray[np.float64], Indices, tuple[Members, ...]]:
    dim = blocks[0].dim
    parts = []
    for block in blocks:
        if not (abs(points[block.nodes]) < _LARGEST_COORDINATE).all():
            raise MeshError(
                f"Some of its coordinates are NaN, infinite or above {_LARGEST_COORDINATE:.0e}. Mesh again."
            )
        part, points = split_cells(block, points)
        parts.append(part)
    if shapes := sorted({block.shape for block in blocks} - {"triangle", "tetrahedron"}):
        simplices = "triangles" if dim == 2 else "tetrahedra"
        notes.info(f"Cells of type {' and '.join(shapes)} are split into {simplices}.")
    if len({part.shape[1] for part in parts}) > 1:
        raise MeshError(
            "It mixes cells of first and second order. Mesh all of it with one Mesh.ElementOrder."
        )
    cells = np.concatenate(parts)
    # Formats 2.2 and XDMF repeat a cell for each group that it is in.
    _, first, index = np.unique(set_keys(cells[:, : dim + 1]), return_index=True, return_inverse=True)
    regions = _gather(blocks, map(len, parts), index)

    tagged = np.zeros(len(first), dtype=bool)
    for region in regions:
        tagged[region.indices] = True
    if not regions:
        regions = [Members(1, WHOLE_MESH, np.arange(len(first)))]
    elif not tagged.all():
        notes.info(f"{(~tagged).sum():,} cells have no tag; they form the region 'untagged'.")
        regions.append(
            Members(max(region.number for region in regions) + 1, "untagged", np.flatnonzero(~tagged))
        )
    return points, cells[first], tuple(regions)


def _gather(blocks: list[Block], counts: Iterable[int], values: Indices) -> list[Members]:
    """Collect by group the values of the blocks' simplices, which are laid end to end."""
    members: dict[Tag, list[Indices]] = defaultdict(list)
    for block, part in zip(blocks, np.split(values, np.cumsum(list(counts), dtype=int))[:-1], strict=True):
        for tag in block.groups:
            members[tag].append(part)
    tags = sorted(members, key=lambda tag: (tag[0], tag[1] or ""))
    return [Members(*tag, sorted_unique(np.concatenate(members[tag]))) for tag in tags]


def plane_axes(points: NDArray[np.float64], notes: Notes) -> list[int]:
    """The two axes along which a flat mesh lies."""
    extent = np.ptp(points, axis=0)
    for normal in (2, 1, 0):
        if extent[normal] <= 1e-9 * extent.max():
            if normal < 2:
                first, second = ("y" if normal == 0 else "x"), "z"
                notes.info(
                    f"The mesh lies in the {first}-{second} plane; its {first} and {second} become x and y."
                )
            return [axis for axis in range(3) if axis != normal]
    raise MeshError(
        "It is a surface that lies in no coordinate plane. Draw a 2D mesh in the x-y plane. For a 3D mesh, "
        "define a Physical Volume and mesh in 3D."
    )


def _facet_groups(
    groups: list[Members], incidence: Incidence, notes: Notes
) -> tuple[tuple[Members, ...], tuple[Members, ...]]:
    """The groups with exterior facets, cut down to those, and the groups that lie wholly inside."""
    boundaries, interior = [], []
    for group in groups:
        slots = group.indices[group.indices >= 0]
        if len(slots) < len(group.indices):
            notes.warn(
                f"{'Part of the' if len(slots) else 'The'} group '{group.label}' lies on no cell's side and "
                "is left out. If it should count, join it to the shapes with gmsh's BooleanFragments."
            )
        outside = slots[incidence.twin[slots] < 0]
        if len(outside):
            boundaries.append(Members(group.number, group.name, outside))
            if inside := len(slots) - len(outside):
                notes.info(
                    f"The group '{group.label}' also has {inside:,} facets inside the mesh; "
                    f"as a boundary it is its {len(outside):,} exterior ones."
                )
        elif len(slots):
            interior.append(Members(group.number, group.name, np.r_[slots, incidence.twin[slots]]))
    return tuple(boundaries), tuple(interior)

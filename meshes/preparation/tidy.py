"""From a file's elements to one simplex mesh with its groups."""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import WHOLE_MESH, Indices, Members, MeshArrays, sorted_unique
from meshes.errors import MeshError
from meshes.preparation.elements import Block, Elements, Notes, Tag
from meshes.preparation.incidence import Incidence, set_keys, with_own_points
from meshes.preparation.node_sets import boundaries_of
from meshes.preparation.simplices import EDGES, split_cells, split_facets
from ranks.exchange import Route
from ranks.slices import Slices, anywhere

_LARGEST_COORDINATE = 1e30


def tidy(elements: Elements, notes: Notes) -> tuple[MeshArrays, Incidence]:
    """Split cells into simplices, merge repeated ones, drop unused nodes, and find the groups' facets.

    Collective. The ranks' shares, laid end to end, are what one rank gets; but it alone counts the pieces.
    """
    blocks, dim, comm = elements.filled, elements.dim, elements.comm
    if dim < 2:
        raise MeshError(
            "It has no triangles or tetrahedra. Mesh it in 2D or 3D, and put its cells in a Physical Surface "
            "or Physical Volume: where there are physical groups, gmsh saves nothing else."
        )
    points, cells, regions = _cells([block for block in blocks if block.dim == dim], elements, notes)
    given = Slices(comm, len(points))
    if cells.shape[1] > dim + 1 and not anywhere(comm, curved(*with_own_points(given, points, cells), comm)):
        cells = cells[:, : dim + 1]
    used = sorted_unique(given.send(sorted_unique(cells))[0])
    renumbered = np.full(len(points), -1)
    renumbered[used] = Slices(comm, len(used)).start + np.arange(len(used))
    points, cells = points[used], given.fetch(renumbered, cells)
    if dim == 2:
        box = np.array([-points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
        comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        points = np.ascontiguousarray(points[:, plane_axes(box * [[-1], [1]], notes)])

    incidence = Incidence(points, cells, comm)
    tagged = [block for block in blocks if block.dim == dim - 1 and block.groups]
    facets = [given.fetch(renumbered, split_facets(block)) for block in tagged]
    slots = incidence.find(np.concatenate([np.empty((0, dim), dtype=np.int64), *facets]))
    boundaries, interior = _facet_groups(_gather(tagged, map(len, facets), slots), incidence, notes)
    if elements.node_sets:
        sets = [(tag, renumbered[nodes]) for tag, nodes in elements.node_sets]
        taken = [(g.number, g.name) for g in boundaries + interior] + [(-1, g.name) for g in regions]
        boundaries += tuple(boundaries_of(sets, taken, incidence, notes))
    pieces = len(sorted_unique(incidence.pieces)) if comm.size == 1 else 1
    return MeshArrays(points, cells, regions, boundaries, interior, pieces), incidence


def bulges(points: NDArray[np.float64], cells: Indices) -> NDArray[np.float64]:
    """How far each edge node of each second-order cell lies from the middle of its edge, as a vector."""
    dim = 2 if cells.shape[1] == 6 else 3
    return points[cells[:, dim + 1 :]] - points[cells[:, EDGES[dim]]].mean(axis=2)


def curved(points: NDArray[np.float64], cells: Indices, comm: MPI.Intracomm) -> NDArray[np.bool_]:
    """Which second-order cells differ from straight ones by more than rounding. Collective."""
    corner = points[cells[:, 0]]
    size = np.linalg.norm(points[cells[:, 1]] - corner, axis=1)
    farthest = comm.allreduce(abs(corner).max(initial=0.0), op=MPI.MAX)
    return abs(bulges(points, cells)).max(axis=(1, 2)) > 1e-8 * size + 1e-14 * farthest


def _cells(
    blocks: list[Block], elements: Elements, notes: Notes
) -> tuple[NDArray[np.float64], Indices, tuple[Members, ...]]:
    dim, points, comm = blocks[0].dim, elements.points, elements.comm
    numbering, wild = Slices(comm, len(points)), ~(abs(points) < _LARGEST_COORDINATE).all(axis=1)
    suspect = anywhere(comm, wild)
    parts = []
    for block in blocks:
        if suspect and anywhere(comm, numbering.fetch(wild, block.nodes)):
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
    cells, counts = np.concatenate(parts), list(map(len, parts))
    if comm.size > 1:
        # By their first vertex, which brings repeats together. Those keep their order.
        route = Route(comm, numbering.balanced(reduce(np.minimum, cells.T[: dim + 1])))
        cells, origins = route.send(cells, np.repeat(np.arange(len(parts), dtype=np.int32), counts))
        cells, counts = (
            cells[np.argsort(origins, kind="stable")],
            np.bincount(origins, None, len(parts)).tolist(),
        )
    # Formats 2.2 and XDMF repeat a cell for each group that it is in.
    _, first, index = np.unique(set_keys(cells[:, : dim + 1]), return_index=True, return_inverse=True)
    regions = _gather(blocks, counts, index)

    tagged = np.zeros(len(first), dtype=bool)
    for region in regions:
        tagged[region.indices] = True
    if not regions:
        regions = [Members(1, WHOLE_MESH, np.arange(len(first)))]
    elif untagged := comm.allreduce(np.count_nonzero(~tagged)):
        notes.info(f"{untagged:,} cells have no tag; they form the region 'untagged'.")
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
        slots = sorted_unique(incidence.slots.send(group.indices[group.indices >= 0])[0])
        outside = slots[incidence.twin[slots] < 0]
        counts = np.array([len(slots), len(outside), np.count_nonzero(group.indices < 0)])
        found, exterior, lost = incidence.comm.allreduce(counts)
        if lost:
            notes.warn(
                f"{'Part of the' if found else 'The'} group '{group.label}' lies on no cell's side and "
                "is left out. If it should count, join it to the shapes with gmsh's BooleanFragments."
            )
        if exterior:
            boundaries.append(Members(group.number, group.name, outside))
            if inside := found - exterior:
                notes.info(
                    f"The group '{group.label}' also has {inside:,} facets inside the mesh; "
                    f"as a boundary it is its {exterior:,} exterior ones."
                )
        elif found:
            (twins,) = incidence.slots.send(incidence.twin[slots])
            interior.append(Members(group.number, group.name, np.r_[slots, twins]))
    return tuple(boundaries), tuple(interior)

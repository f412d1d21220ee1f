"""A grid as straight simplices that fit a number of bytes, and its fields at their corners."""

import math
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from app.output.sampling import Reals, Sampler, degree_of, is_continuous, owned_cells, subdivide
from app.output.xdmf import REGION
from app.report.thinning import Features, features_of, thin
from meshes.arrays import Indices, sorted_unique
from problems.toolkit.case.result import Fields

_MOST_REGIONS = 32  # more are not told apart
_MOST_SIMPLICES = 400_000  # what a browser slices without a long wait
_SMOOTH_SIMPLICES, _MOST_STEPS = 20_000, 4
_POINTS_PER_SIMPLEX = {1: 1.1, 2: 0.55, 3: 0.25}


@dataclass(frozen=True)
class Simplices:
    """``cells`` lists nodes. A node carries values, and belongs to one of the ``points`` and one region."""

    points: Reals
    cells: Indices
    node_points: Indices
    node_regions: Indices

    def size(self, node_bytes: int) -> int:
        """The bytes of the arrays in single precision, if each node's values take ``node_bytes``."""
        return 4 * (self.points.size + self.cells.size) + (5 + node_bytes) * len(self.node_points)


class Sketch:
    """Construction and ``values`` are collective. Only the first rank has the ``simplices``.

    Large cells are subdivided. If there is room, each cell has nodes of its own, and keeps its jumps.
    Otherwise the cells of a region share their nodes, and if that is still too much, the mesh is thinned.
    ``regions`` holds the numbers in the field ``region``; a node's region is an index into it.
    """

    def __init__(self, mesh: Mesh, fields: Fields, budget: float, node_bytes: int) -> None:
        self._comm, self._budget, self._node_bytes = mesh.comm, budget, node_bytes
        self._dim, self._corners = mesh.geometry.dim, mesh.topology.dim + 1
        cells = owned_cells(mesh)
        shown = [function for name, function in fields.items() if name != REGION]
        is_linear = max([mesh.geometry.cmaps[0].degree, *map(degree_of, shown)]) <= 1
        self._sampler, lattice, dofmap = _lattice(mesh, is_linear)
        dofs, numbering = dofmap.list[: len(cells)], dofmap.index_map
        x = np.zeros((numbering.size_local + numbering.num_ghosts, self._dim))
        for batch in self._sampler.batches(cells):
            x[dofs[batch]] = self._sampler.coordinates(batch)[..., : self._dim]
        ids = numbering.local_to_global(np.arange(len(x), dtype=np.int32))
        self.regions, regions = _regions(mesh, fields)

        # A part is a set of cells that share their nodes, and a node's key is its point and its part.
        count = self._comm.allreduce(len(cells))
        self.total = count * len(lattice)
        own_nodes = (5 + node_bytes) * count * dofs.shape[1]
        size = own_nodes + 4 * (self._corners * self.total + self._dim * numbering.size_global)
        self.keeps_jumps = all(map(is_continuous, shown))
        if broken := not self.keeps_jumps and size <= budget and self.total <= _MOST_SIMPLICES:
            self.keeps_jumps = True
        own_regions = regions[: len(cells)]
        parts = (self._comm.exscan(len(cells)) or 0) + cells if broken else own_regions
        self._parts = count if broken else len(self.regions)

        simplices, labels = dofs[:, lattice].reshape(-1, self._corners), np.repeat(parts, len(lattice))
        features = np.zeros(len(x), dtype=np.uint64)
        if not broken:
            with_ghosts = dofmap.list[:, lattice].reshape(-1, self._corners)
            features = features_of(x, with_ghosts, np.repeat(regions, len(lattice)), len(simplices))
        if self._comm.size > 1 and not broken:
            share = math.ceil(2 * self._most_simplices() * len(simplices) / self.total)
            simplices, labels = thin(x, features, simplices, labels, share, dofmap.list[len(cells) :].ravel())
        used = sorted_unique(simplices.ravel())
        piece = ids[used], x[used], features[used], ids[simplices], labels, own_regions[: broken * len(cells)]
        pieces, wanted = self._comm.gather(piece), None
        if pieces:
            wanted = self._join(*(np.concatenate(arrays) for arrays in zip(*pieces, strict=True)))
        self._find_samples(self._comm.bcast(wanted), ids[dofs] * self._parts + parts[:, None])

    def values(self, function: fem.Function) -> Reals:
        """On the first rank, a row for each node: the mean over the cells that share it."""
        sums = np.zeros((len(self._counts), function.function_space.value_size))
        for batch in self._sampler.batches(np.arange(len(self._cells), dtype=np.int32)):
            rows = self._rows[batch]
            np.add.at(sums, rows[rows >= 0], self._sampler.values(function, self._cells[batch])[rows >= 0])
        total = self._comm.reduce(sums)
        return sums[:0] if total is None else (total / self._counts[:, None])[self._sources]

    def _most_simplices(self) -> int:
        per_point = 4 * self._dim + 5 + self._node_bytes
        per_simplex = 4 * self._corners + _POINTS_PER_SIMPLEX[self._corners - 1] * per_point
        return max(100, min(_MOST_SIMPLICES, int(self._budget / per_simplex)))

    def _join(
        self, ids: Indices, x: Reals, features: Features, cells: Indices, parts: Indices, regions: Indices
    ) -> Indices:
        """Make ``simplices`` of all ranks' pieces, and return the sorted keys of the nodes to sample.

        ``regions`` holds each part's region, or nothing if the parts are the regions.
        """
        order = ids.argsort()
        starts = np.flatnonzero(np.diff(ids[order], prepend=-1))
        ids, x = ids[order[starts]], x[order[starts]]
        features, cells = np.bitwise_or.reduceat(features[order], starts), ids.searchsorted(cells)
        known = sorted_unique((cells * self._parts + parts[:, None]).ravel())
        most = len(cells) if len(regions) else self._most_simplices()
        while True:
            cells, parts = thin(x, features, cells, parts, most)
            keys, nodes = np.unique(cells * self._parts + parts[:, None], return_inverse=True)
            points, node_parts = np.divmod(keys, self._parts)
            used, node_points = np.unique(points, return_inverse=True)
            node_regions = regions[node_parts] if len(regions) else node_parts
            self.simplices = Simplices(x[used], nodes.reshape(cells.shape), node_points, node_regions)
            excess = self.simplices.size(self._node_bytes) / self._budget
            if excess <= 1 or len(cells) <= 100:
                break
            most = max(100, int(0.95 * len(cells) / excess))
        # Thinning may stretch a region to a point that it did not have. It takes a neighbour's value there.
        sources = np.where(np.isin(keys, known), keys, known[known.searchsorted(points * self._parts)])
        wanted, self._sources = np.unique(sources, return_inverse=True)
        return ids[wanted // self._parts] * self._parts + wanted % self._parts

    def _find_samples(self, wanted: Indices, keys: Indices) -> None:
        rows = wanted.searchsorted(keys).clip(max=len(wanted) - 1)
        rows[wanted[rows] != keys] = -1
        self._cells = np.flatnonzero((rows >= 0).any(axis=1)).astype(np.int32)
        self._rows = rows[self._cells]
        self._counts = self._comm.allreduce(np.bincount(self._rows[self._rows >= 0], minlength=len(wanted)))


def _lattice(mesh: Mesh, is_linear: bool) -> tuple[Sampler, Indices, Any]:
    """Equally spaced points in each cell, the simplices between them, and a dofmap that numbers them."""
    dim, cell = mesh.topology.dim, mesh.basix_cell()
    is_simplex = len(basix.geometry(cell)) == dim + 1
    pieces = mesh.topology.index_map(dim).size_global * (1 if is_simplex else math.factorial(dim))
    steps = 1 if is_linear else min(_MOST_STEPS, max(1, int((_SMOOTH_SIMPLICES / pieces) ** (1 / dim))))
    element = basix.ufl.element("Lagrange", cell, steps, basix.LagrangeVariant.equispaced)
    nodes = element.basix_element.points
    points, simplices = subdivide(dim, is_simplex, steps)
    nearest = np.linalg.norm(points[:, None] - nodes, axis=-1).argmin(axis=1)
    return Sampler(mesh, nodes), nearest[simplices], fem.functionspace(mesh, element).dofmap


def _regions(mesh: Mesh, fields: Fields) -> tuple[list[int | None], Indices]:
    """The regions' numbers, and each local cell's position among them."""
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    if REGION in fields:
        centres = Sampler(mesh, basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True))
        numbers = centres.values(fields[REGION], cells).ravel().round().astype(np.int64)
        found = sorted(set(mesh.comm.allreduce(sorted_unique(numbers)[: _MOST_REGIONS + 1].tolist())))
        if len(found) <= _MOST_REGIONS:
            return list(found), np.searchsorted(found, numbers)
    return [None], np.zeros(len(cells), dtype=np.int64)

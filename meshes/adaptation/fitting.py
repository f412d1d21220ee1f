"""Keeping a refined mesh on the curves and surfaces that it was drawn with."""

import logging
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from meshes.adaptation.bending import bend
from meshes.adaptation.lineage import Lineage
from meshes.adaptation.quadratic import Array, determinants, gradients, positions, spans
from meshes.adaptation.sharing import Sharing
from meshes.adaptation.vertices import owned_nodes, vertex_sums
from meshes.collective import on_root, shared_errors
from meshes.formats.via_gmsh.drawing import Drawing, Shape
from meshes.formats.via_gmsh.worker_process import Worker
from meshes.preparation.elements import ENTITIES
from meshes.preparation.incidence import set_keys
from meshes.preparation.simplices import EDGES

logger = logging.getLogger(__name__)

type Labels = NDArray[np.int32]

_ROUNDING = 1e-14  # of the largest coordinate
_CENTRED = 1e-7  # of an edge


@dataclass(frozen=True, eq=False)
class Fit:
    """Which shape of a drawing each vertex, edge and facet of a mesh lies on. The methods are collective.

    ``labels[c, s]`` is the shape, or -1, of the part of the owned cell c whose vertices are the bits of s.
    ``curved`` and ``freedom`` tell for each shape, and last for no shape, whether it is curved, and how a
    node may move without leaving it. Only rank 0 has the ``drawing``.
    """

    labels: Labels
    curved: NDArray[np.bool_]
    freedom: Array
    drawing: Drawing | None

    @classmethod
    def of(cls, mesh: Mesh, worker: Worker | None, scale: float) -> Self | None:
        """For a mesh just as rank 0's ``worker`` has made it. None if it has no curved side."""
        comm, dim = mesh.comm, mesh.topology.dim
        with shared_errors(comm):
            drawing = Drawing(worker, dim, scale) if worker else None
        shapes, astray = on_root(comm, lambda: (drawing.shapes, drawing.astray) if drawing else ([], []))
        if astray:
            logger.warning(
                "The mesh does not lie on the script's %s %d, so its cells stand for the geometry there.",
                ENTITIES[astray[0].dim], astray[0].tag,
            )  # fmt: skip
        if not shapes:
            return None
        labels = _labels(mesh.geometry.x[owned_nodes(mesh)[:, : dim + 1], :dim], shapes)
        curved = np.array([*(shape.curved for shape in shapes), False])
        freedom = np.array([*(shape.tangents.T @ shape.tangents for shape in shapes), np.eye(dim)])
        if not comm.allreduce(bool(curved[labels].any()), op=MPI.LOR):
            return None
        return cls(labels, curved, freedom, drawing)

    def inherited(self, lineage: Lineage) -> Self:
        """That of the refined mesh."""
        count = lineage.corners.shape[1]
        supports = (lineage.corners != 0) @ 2 ** np.arange(count)
        within = np.zeros((len(supports), 1), dtype=np.int64)
        for vertex in range(count):
            within = np.hstack([within, within | supports[:, [vertex]]])
        return replace(self, labels=np.take_along_axis(lineage.inherit(self.labels), within, axis=1))

    def snap(self, mesh: Mesh) -> None:
        """Move the nodes of a second-order mesh onto their shapes, as far as the cells allow."""
        dim, x = mesh.topology.dim, mesh.geometry.x[:, : mesh.topology.dim]
        everywhere = np.ones(len(x), dtype=bool)
        sharing = Sharing.of(mesh.comm, mesh.geometry.index_map(), everywhere)
        shapes = np.full(len(x), -1, dtype=np.int32)
        shapes[owned_nodes(mesh)] = self.labels[
            :, np.r_[2 ** np.arange(dim + 1), (2 ** EDGES[dim]).sum(axis=1)]
        ]
        sharing.maximise(shapes)
        mine = np.flatnonzero(self.curved[shapes[: mesh.geometry.index_map().size_local]])
        moves = np.where(self.curved[shapes, None], -np.inf, np.zeros(dim))
        slides = _slides(x, owned_nodes(mesh), self.curved[shapes])
        sharing.maximise(slides)
        moves[mine] = slides[mine] + self._gaps(mesh, shapes[mine], x[mine] + slides[mine])
        sharing.maximise(moves)
        bend(mesh, sharing, moves, self.freedom, shapes)

    def misfit(self, mesh: Mesh) -> Array:
        """For each owned cell, the volume between its sides and their shapes, over its own volume.

        Gains and losses around a vertex cancel, as they do in their effect on a flow.
        """
        dim, nodes = mesh.topology.dim, owned_nodes(mesh)
        points, weights = basix.make_quadrature(
            [basix.CellType.interval, basix.CellType.triangle][dim - 2], 4
        )
        on_facet = np.column_stack([1 - points.sum(axis=1), points])
        at = np.array([np.insert(on_facet, side, 0.0, axis=1) for side in range(dim + 1)])
        shapes = self.labels[:, 2 ** (dim + 1) - 1 - 2 ** np.arange(dim + 1)]
        cells, sides = np.nonzero(self.curved[shapes])
        x = mesh.geometry.x[nodes[cells], :dim]
        there = positions(x, at.reshape(-1, dim + 1)).reshape(len(x), *at.shape[:2], dim)[
            np.arange(len(x)), sides
        ]
        gaps = self._gaps(mesh, np.repeat(shapes[cells, sides], len(weights)), there.reshape(-1, dim))
        volumes = abs(determinants(spans(mesh.geometry.x[nodes, :dim])))
        areas = dim * volumes[cells] * np.linalg.norm(gradients(x)[np.arange(len(x)), sides], axis=1)
        # By cell and vertex: the gap as a vector, and 1, integrated against the vertex's hat function.
        hats = at[sides].swapaxes(1, 2) * (areas[:, None, None] * weights / weights.sum())
        moments = np.zeros((len(nodes), dim + 1, dim + 1))
        np.add.at(moments, cells, hats @ np.insert(gaps.reshape(there.shape), dim, 1.0, axis=2))
        sums = vertex_sums(mesh, moments)
        depths = np.linalg.norm(sums[..., :dim], axis=2) / np.where(sums[..., dim], sums[..., dim], 1.0)
        return (depths * moments[..., dim]).sum(axis=1) / volumes

    def _gaps(self, mesh: Mesh, shapes: Labels, x: Array) -> Array:
        """The way from each point to its shape. Rounding counts as none, so points stay on x = 0."""
        comm, answers = mesh.comm, None
        questions = comm.gather((shapes, x))
        with shared_errors(comm):
            if self.drawing and questions:
                answers = [self._answer(self.drawing, *question) for question in questions]
        gaps = comm.scatter(answers)
        size = comm.allreduce(abs(mesh.geometry.x).max(initial=0), op=MPI.MAX)
        return np.where(abs(gaps) > _ROUNDING * size, gaps, 0.0)

    @staticmethod
    def _answer(drawing: Drawing, shapes: Labels, x: Array) -> Array:
        gaps = np.empty_like(x)
        for shape in np.unique(shapes):
            rows = shapes == shape
            gaps[rows] = drawing.nearest(drawing.shapes[shape], x[rows]) - x[rows]
        return gaps


def _slides(x: Array, nodes: Labels, chosen: NDArray[np.bool_]) -> Array:
    """The move along its edge that puts each chosen edge node halfway, where it fits an arc an order better.

    It is minus infinity at nodes that are in none of the cells.
    """
    dim, slides = x.shape[1], np.full_like(x, -np.inf)
    slides[nodes] = 0.0
    cells, edges = np.nonzero(chosen[nodes[:, dim + 1 :]])
    middles, (first, second) = nodes[cells, dim + 1 + edges], x[nodes[cells, EDGES[dim][edges].T]]
    chords = second - first
    off = (((first + second) / 2 - x[middles]) * chords).sum(axis=1) / np.square(chords).sum(axis=1)
    slides[middles] = np.where(abs(off) > _CENTRED, off, 0.0)[:, None] * chords
    return slides


def _labels(x: Array, shapes: list[Shape]) -> Labels:
    """Find the parts of the shapes' elements among those of the cells ``x``. The last shape holds."""
    dim = x.shape[2]
    blocks = [(label, elements) for label, shape in enumerate(shapes) for elements in shape.elements]
    points = np.concatenate([corners.reshape(-1, dim) for corners in (x, *(block for _, block in blocks))])
    numbers = np.zeros(len(points), dtype=np.int64)
    for column in points.T:
        numbers = np.unique(
            numbers * len(points) + np.unique(column, return_inverse=True)[1], return_inverse=True
        )[1]
    cells, *drawn = np.split(numbers, np.cumsum([x.size, *(block.size for _, block in blocks)])[:-1] // dim)
    labels = np.full((len(x), 2 ** (dim + 1)), -1, dtype=np.int32)
    for size in range(1, dim + 1):
        parts, owners = [np.empty((0, size), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
        for (label, block), corners in zip(blocks, drawn, strict=True):
            for part in combinations(range(block.shape[1]), size):
                parts.append(corners.reshape(len(block), -1)[:, part])
                owners.append(np.full(len(block), label))
        subsets, owner = np.array(list(combinations(range(dim + 1), size))), np.concatenate(owners)
        rows = np.concatenate([*parts, cells.reshape(-1, dim + 1)[:, subsets].reshape(-1, size)])
        keys = np.unique(set_keys(rows), return_inverse=True)[1]
        table = np.full(len(keys), -1)
        np.maximum.at(table, keys[: len(owner)], owner)
        labels[:, (2**subsets).sum(axis=1)] = table[keys[len(owner) :]].reshape(len(x), len(subsets))
    return labels

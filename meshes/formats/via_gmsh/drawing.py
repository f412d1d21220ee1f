"""The points, curves and surfaces that a mesh was made from, asked of the gmsh that made it."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.formats.via_gmsh.worker_process import Worker
from meshes.preparation.elements import Notes
from meshes.preparation.tidy import plane_axes

type Array = NDArray[np.float64]

_FLAT = 1e-11  # a distance from a line or plane, over the largest coordinate
_ASTRAY = 0.01  # a vertex's distance from its shape, over the size of an element
_CORNERS = {"Point": 1, "Line": 2, "Triangle": 3, "Quadrilateral": 4}
_NEWTON_STEPS = 30
_SIDEWAYS = 1e-4  # how far along its shape a nearest point may be off, over its distance


@dataclass(frozen=True, eq=False)
class Shape:
    """A point, curve or surface. ``elements`` has the corners of its elements, an array for each kind.

    ``tangents`` are orthonormal rows along a flat shape. A shape that is neither flat nor ``curved`` is known
    only by its elements.
    """

    dim: int
    tag: int
    elements: list[Array]
    tangents: Array
    curved: bool


class Drawing:
    """The shapes that bound a model's cells or are embedded in them, by falling dimension.

    There are none unless one is curved. Coordinates are those of the mesh, with its ``scale``.
    ``astray`` lists the curved shapes that the mesh does not lie on, as after a script has moved its nodes.
    """

    def __init__(self, worker: Worker, dim: int, scale: float) -> None:
        self._ask = worker.ask
        self.shapes: list[Shape] = []
        self.astray: list[Shape] = []
        self._starts: dict[tuple[int, int], tuple[Array, Any]] = {}
        entities = self._entities(dim)
        self._kinds = {entity: self._ask("model.getType", *entity) for entity in entities}
        bent = {entity for entity in entities if self._is_bent(*entity)}
        if bent:
            self._read(entities, bent, dim, scale)
        if not any(shape.curved for shape in self.shapes):
            self.shapes = []
            worker.close()

    def nearest(self, shape: Shape, x: Array) -> Array:
        """The point of a curved shape that is nearest to each of ``x``."""
        drawn = np.tile(self._origin, (len(x), 1))
        drawn[:, self._axes] = x / self._scale
        return self._scale * self._project(shape.dim, shape.tag, drawn)[:, self._axes]

    def _entities(self, dim: int) -> list[tuple[int, int]]:
        """All but construction lines and the like."""
        found = {(dim, int(tag)) for _, tag in self._ask("model.getEntities", dim)}
        for d in range(dim, 0, -1):
            for entity in [entity for entity in found if entity[0] == d]:
                found |= {(d - 1, int(tag)) for tag in self._ask("model.getAdjacencies", *entity)[1]}
                found |= {(int(e), int(tag)) for e, tag in self._ask("model.mesh.getEmbedded", *entity) or ()}
        return sorted((entity for entity in found if entity[0] < dim), reverse=True)

    def _is_bent(self, dim: int, tag: int) -> bool:
        kind = self._kinds[dim, tag]
        if dim == 0 or kind in ("Line", "Plane") or kind.startswith(("Discrete", "Boundary", "Partition")):
            return False
        x = self._grid(dim, tag, 199 if dim == 1 else 17)[1]
        return len(x) > 0 and _tangents(x, dim) is None

    def _read(
        self, entities: list[tuple[int, int]], bent: set[tuple[int, int]], dim: int, scale: float
    ) -> None:
        tags, flat, _ = self._ask("model.mesh.getNodes", -1, -1, False, False)
        order, points = np.argsort(tags), np.reshape(flat, (-1, 3))
        tags, points = np.asarray(tags)[order], points[order]
        factor = self._ask("option.getNumber", "Mesh.ScalingFactor")
        first = self._ask("model.mesh.getElements", dim, -1)[2][0] if dim == 2 else tags
        inside = points[np.searchsorted(tags, first)]
        self._axes = plane_axes(inside, Notes()) if dim == 2 else [0, 1, 2]
        self._origin, self._scale = inside[0], scale * factor
        for d, tag in entities:
            elements = []
            kinds, _, nodes = self._ask("model.mesh.getElements", d, tag)
            for kind, flat in zip(kinds, nodes, strict=True):
                name, _, _, count, *_ = self._ask("model.mesh.getElementProperties", int(kind))
                corners = np.reshape(flat, (-1, count))[:, : _CORNERS[name.split()[0]]]
                elements.append(points[np.searchsorted(tags, corners)])
            if not elements:
                continue
            # In the order of the products that made the mesh's coordinates, so that they are equal.
            scaled = [scale * (factor * x[:, :, self._axes]) for x in elements]
            tangents = None if (d, tag) in bent else _tangents(np.vstack([*map(np.vstack, scaled)]), d)
            curved = (d, tag) in bent and self._holds(d, tag, elements[0])
            self.shapes.append(
                Shape(d, tag, scaled, np.empty((0, dim)) if tangents is None else tangents, curved)
            )
            if (d, tag) in bent and not curved:
                self.astray.append(self.shapes[-1])

    def _holds(self, dim: int, tag: int, elements: Array) -> bool:
        """Whether some of its elements have their vertices on the shape."""
        some = elements[:: 1 + len(elements) // 10]
        gaps = np.linalg.norm(self._project(dim, tag, some[:, 0]) - some[:, 0], axis=1)
        return bool((gaps <= _ASTRAY * np.linalg.norm(np.ptp(some, axis=1), axis=1)).all())

    def _project(self, dim: int, tag: int, x: Array) -> Array:
        # gmsh's search is exact with OpenCASCADE. In its own kernel it gives nine digits on curves, and on
        # surfaces it is slow and may be off by a twentieth of their size.
        own_surface = self._kinds[dim, tag] == "Surface"
        found = None if own_surface else self._ask("model.getClosestPoint", dim, tag, x.ravel().tolist())
        if found is not None and len(found[0]) == x.size:
            u, near = np.reshape(found[1], (-1, dim)), np.reshape(found[0], (-1, 3))
            return near if dim == 2 else self._descend(dim, tag, x, u, near)
        if (dim, tag) not in self._starts:
            from scipy.spatial import KDTree  # Slow to import.

            u, grid = self._grid(dim, tag, 2000 if dim == 1 else 64)
            self._starts[dim, tag] = u, KDTree(grid)
        u, tree = self._starts[dim, tag]
        start = tree.query(x)[1]
        return self._descend(dim, tag, x, u[start], tree.data[start])

    def _descend(self, dim: int, tag: int, x: Array, u: Array, near: Array) -> Array:
        """Gauss-Newton steps towards ``x``, from the points ``near`` with the parameters ``u``."""
        low, high = self._ask("model.getParametrizationBounds", dim, tag)
        rounding = 1e-15 * abs(x).max()
        rows, lengths, slopes = np.arange(len(x)), np.ones(len(x)), np.empty((len(x), dim, 3))
        stale = rows
        for _ in range(_NEWTON_STEPS):
            slopes[stale] = self._values("model.getDerivative", dim, tag, u[stale]).reshape(-1, dim, 3)
            gaps, tangents = x[rows] - near[rows], slopes[rows]
            metrics = tangents @ tangents.swapaxes(1, 2)
            metrics += np.eye(dim) * (1e-14 * metrics + 1e-100)  # it is singular at a pole
            steps = lengths[rows, None] * np.linalg.solve(metrics, tangents @ gaps[:, :, None])[:, :, 0]
            trial, before = np.clip(u[rows] + steps, low, high), np.linalg.norm(gaps, axis=1)
            moves = np.linalg.norm(np.einsum("pj,pji->pi", trial - u[rows], tangents), axis=1)
            going = moves > _SIDEWAYS * before + rounding
            rows, trial, before = rows[going], trial[going], before[going]
            if not len(rows):
                break
            there = self._values("model.getValue", dim, tag, trial)
            better = np.linalg.norm(x[rows] - there, axis=1) <= before + rounding
            # Slopes are dear, and hardly change over a short step.
            stale = rows[better & (abs(trial - u[rows]) > 1e-4 * np.subtract(high, low)).any(axis=1)]
            u[rows[better]], near[rows[better]] = trial[better], there[better]
            lengths[rows] = np.where(better, 1.0, lengths[rows] / 4)
        return near

    def _grid(self, dim: int, tag: int, count: int) -> tuple[Array, Array]:
        """Evenly spread parameters, and their points. There are none if gmsh has no formula for the shape."""
        low, high = self._ask("model.getParametrizationBounds", dim, tag) or np.zeros((2, dim))
        u = np.array(list(product(*np.linspace(low, high, 2 * count + 1)[1::2].T)))
        return u, self._values("model.getValue", dim, tag, u)

    def _values(self, function: str, dim: int, tag: int, u: Array) -> Array:
        values = self._ask(function, dim, tag, u.ravel().tolist()) if len(u) else None
        return np.reshape([] if values is None else values, (-1, 3))


def _tangents(x: Array, dim: int) -> Array | None:
    """Orthonormal rows along the point, line or plane that holds all of ``x``, if one does."""
    offsets = x - x[0]
    tangents = np.linalg.svd(offsets, full_matrices=False)[2][:dim] * offsets.any(axis=0)
    return tangents if abs(offsets - offsets @ tangents.T @ tangents).max() <= _FLAT * abs(x).max() else None

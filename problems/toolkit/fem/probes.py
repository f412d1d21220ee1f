"""Values of fields at named points."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh
from numpy.typing import NDArray

from meshes.domain import bounding_box
from problems.toolkit.case.errors import CaseError

type Array = NDArray[np.float64]

# Distances from a point to a cell, as fractions of the cell's size.
_TOUCHING = 1e-8
_WORTH_A_WARNING = 1e-3
_REACH = 0.1  # straight cells cut a curved wall short by up to this much

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Contacts:
    """Pairs of a probe and an owned cell near it, with the cell's point that stands for the probe."""

    probes: NDArray[np.int32]
    cells: NDArray[np.int32]
    points: Array
    distances: Array
    sizes: Array

    def within(self, distances: Array) -> "_Contacts":
        keep = self.distances <= distances[self.probes] + _TOUCHING * self.sizes
        return _Contacts(*(column[keep] for column in vars(self).values()))


class Probes:
    """Named points, located once and evaluated at will. Construction and calls are collective.

    A point that several cells share gets the mean of their values, so a discontinuous field gives the same
    number on any partition. A point just outside the mesh, as on a curved wall, moves onto it.
    """

    def __init__(self, mesh: Mesh, points: Mapping[str, Sequence[float]]) -> None:
        dim = mesh.geometry.dim
        for name, point in points.items():
            if len(point) != dim:
                raise CaseError(
                    f"probes.{name} has {len(point)} coordinate(s), but the mesh is {dim}D. Give {dim}."
                )
        self._names = list(points)
        self._points = np.array(list(points.values()), dtype=np.float64).reshape(-1, dim)
        self._comm = mesh.comm
        self._contacts: dict[Mesh, _Contacts] = {}
        if not points:
            return
        contacts = _find_contacts(mesh, self._points)
        self._gaps = self._least(contacts.probes, contacts.distances)
        nearest = self._contacts[mesh] = contacts.within(self._gaps)
        relative_gaps = self._least(nearest.probes, nearest.distances / nearest.sizes)
        for (name, point), gap, relative in zip(points.items(), self._gaps, relative_gaps, strict=True):
            if relative > _REACH:
                raise CaseError(
                    f"probes.{name} = [{', '.join(f'{c:g}' for c in point)}] lies outside the mesh, or in a "
                    f"hole of it. The mesh spans {_extent(mesh)}; probes use the coordinates after 'scale'. "
                    f"Move it, or remove it with --set probes.{name}="
                )
            if relative > _WORTH_A_WARNING:
                _logger.warning(
                    "probes.%s lies %.2g outside the mesh; it is read on the boundary.", name, gap
                )

    def __len__(self) -> int:
        return len(self._names)

    def __call__(
        self, fields: Mapping[str, fem.Function | Sequence[fem.Function]]
    ) -> dict[str, dict[str, Any]]:
        """``{probe: {field: number or list}}``, the same on every rank.

        A field may live on a submesh, or be given in pieces on several. It is left out at the probes
        that it does not cover.
        """
        summary: dict[str, dict[str, Any]] = {name: {} for name in self._names}
        if not summary:
            return summary
        for label, field in fields.items():
            pieces = [field] if isinstance(field, fem.Function) else field
            sums = self._comm.allreduce(sum(self._sums(piece) for piece in pieces))
            for name, row in zip(self._names, sums, strict=True):
                if row[-1]:
                    summary[name][label] = (row[:-1] / row[-1]).reshape(pieces[0].ufl_shape).tolist()
        return summary

    def _sums(self, function: fem.Function) -> Array:
        """For each probe, the sum of the values in this rank's cells, and then the number of those cells."""
        mesh = function.function_space.mesh
        if mesh not in self._contacts:
            self._contacts[mesh] = _find_contacts(mesh, self._points).within(self._gaps)
        contacts = self._contacts[mesh]
        function.x.scatter_forward()
        rows = np.ones((len(contacts.cells), int(np.prod(function.ufl_shape)) + 1))
        if function.function_space.element.needs_dof_transformations:
            mesh.topology.create_entity_permutations()  # collective, so it cannot be left to ``eval``
        if len(rows):
            rows[:, :-1] = function.eval(contacts.points, contacts.cells).reshape(len(rows), -1)
        sums = np.zeros((len(self._names), rows.shape[1]))
        np.add.at(sums, contacts.probes, rows)
        return sums

    def _least(self, probes: NDArray[np.int32], values: Array) -> Array:
        least = np.full(len(self._names), np.inf)
        np.minimum.at(least, probes, values)
        self._comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        return least


def _find_contacts(mesh: Mesh, points: Array) -> _Contacts:
    rows = np.array(list(_contact_rows(mesh, points))).reshape(-1, 7)
    probes, cells = rows[:, :2].T.astype(np.int32)
    return _Contacts(probes, cells, rows[:, 4:], rows[:, 2], rows[:, 3])


def _contact_rows(mesh: Mesh, points: Array) -> Iterator[list[float]]:
    """Probe, cell, distance, size and nearest point, for each owned cell whose padded box holds a probe."""
    dim = mesh.geometry.dim
    x = mesh.geometry.x[:, :dim]
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    lower, upper = x[nodes[:, 0]], x[nodes[:, 0]]
    for column in nodes.T[1:]:
        corner = x[column]
        np.minimum(lower, corner, out=lower)
        np.maximum(upper, corner, out=upper)
    sizes = np.linalg.norm(upper - lower, axis=1)
    lower, upper = (lower.T - 2 * _REACH * sizes).copy(), (upper.T + 2 * _REACH * sizes).copy()
    for probe, point in enumerate(points):
        near = ((lower <= point[:, None]) & (point[:, None] <= upper)).all(axis=0)
        for cell in np.flatnonzero(near).tolist():
            # Centred on the probe and scaled to the cell, so that tolerances do not depend on the units.
            offset = _offset_to_cell(mesh, (x[nodes[cell]] - point) / sizes[cell])
            if offset is not None:
                offset *= sizes[cell]
                yield [probe, cell, math.hypot(*offset), sizes[cell], *np.pad(point + offset, (0, 3 - dim))]


def _offset_to_cell(mesh: Mesh, nodes: Array) -> Array | None:
    """The origin, moved into the cell with these nodes by clamping its reference coordinates."""
    element = mesh.geometry.cmaps[0]
    try:
        reference = element.pull_back(np.zeros((1, nodes.shape[1])), nodes, tol=1e-12, maxit=30)
    except RuntimeError:  # the map of a curved cell need not be invertible outside it
        return None
    if mesh.topology.cell_type in (CellType.triangle, CellType.tetrahedron):
        weights = np.append(reference, 1 - reference.sum()).clip(min=0)
        reference = (weights / weights.sum())[None, :-1]
    return element.push_forward(reference.clip(0, 1), nodes)[0]


def _extent(mesh: Mesh) -> str:
    return " x ".join(f"[{low:g}, {high:g}]" for low, high in bounding_box(mesh).T[: mesh.geometry.dim])

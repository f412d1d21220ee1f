"""Discontinuous functions as one row for each cell, which any partition of the mesh can read back.

A cell's number depends on the ranks, and after a refinement so do the last digits of its coordinates. So
the cells' vertices are stored once, and a reader finds its own cells among them by position.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from app.output.hdf5 import write_dataset
from meshes.collective import shared_errors

type Array = NDArray[np.float64]
type Record = dict[str, Any]
"""What the index holds of one dataset."""

_BLOCK = 2**15
"""Rows that are read at once."""


class Mismatch(ValueError):
    """What is stored does not fit the mesh or the function."""


def write_cells(mesh: Mesh, path: Path) -> Record:
    """Store the vertices, with a bounding box for each rank's rows. Collective."""
    vertices = _vertices(mesh)[: _owned(mesh)]
    centres = vertices.mean(axis=1)
    box = [centres.min(axis=0).tolist(), centres.max(axis=0).tolist()] if len(centres) else None
    return _write(mesh.comm, path, "vertices", vertices) | {"parts": mesh.comm.allgather([len(centres), box])}


def write_function(function: fem.Function, path: Path, dataset: str) -> Record:
    """Store the values in the order of ``write_cells``. Collective."""
    space = function.function_space
    values = _by_node(function)[space.dofmap.list[: _owned(space.mesh)]]
    return _write(space.mesh.comm, path, dataset, values) | {"element": _describe(space)}


@dataclass(frozen=True)
class Matching:
    """For each local cell, its stored row, and which of the stored vertices each of its own is."""

    rows: NDArray[np.int64]
    corners: NDArray[np.int8]

    @classmethod
    def find(cls, mesh: Mesh, folder: Path, cells: Record) -> "Matching":
        """Each rank reads only the rows of ranks whose cells lay near its own. Collective."""
        own = _vertices(mesh)
        count, stored = mesh.topology.index_map(mesh.topology.dim).size_global, cells["shape"]
        if stored != [count, own.shape[1] * own.shape[2]]:
            raise Mismatch(f"its mesh had {stored[0]:,} cells, and this one has {count:,}")
        found = cls(np.full(len(own), -1), np.zeros(own.shape[:2], dtype=np.int8))
        with shared_errors(mesh.comm), _opened(folder, cells) as dataset:
            if len(own):
                found._search(own, dataset, cells["parts"])
            if (found.rows < 0).any():
                place = ", ".join(f"{x:.6g}" for x in own[found.rows.argmin()].mean(axis=0))
                raise Mismatch(f"its mesh had other cells near ({place})")
        return found

    def read(self, folder: Path, record: Record, function: fem.Function) -> None:
        """Fill the function, ghosts included. Collective."""
        space = function.function_space
        mesh, nodes = space.mesh, space.dofmap.list
        if record["element"] != _describe(space):
            raise Mismatch(f"it holds a field of {record['element']}, not of {_describe(space)}")
        values = np.empty((len(nodes), record["shape"][1]))
        order = np.argsort(self.rows)
        with shared_errors(mesh.comm), _opened(folder, record) as dataset:
            for cells in np.split(order, np.flatnonzero(np.diff(self.rows[order] // _BLOCK)) + 1):
                if len(rows := self.rows[cells]):
                    values[cells] = dataset[rows[0] : rows[-1] + 1][rows - rows[0]]
        if _checksum(mesh.comm, values[: _owned(mesh)]) != record["checksum"]:
            raise Mismatch(f"its file {record['file']} is damaged")
        values = values.reshape(*nodes.shape, space.dofmap.bs)
        turns, kinds = np.unique(self.corners, axis=0, return_inverse=True)
        for kind, corners in enumerate(turns):
            cells = np.flatnonzero(kinds.ravel() == kind)
            _by_node(function)[nodes[cells]] = values[cells][:, _stored_nodes(space, corners)]

    def _search(self, own: Array, dataset: h5py.Dataset, parts: list[Any]) -> None:
        from scipy.spatial import KDTree  # Slow to import.

        centres = own.mean(axis=1)
        edges = np.linalg.norm(own - np.roll(own, 1, axis=1), axis=2)
        slack = 1e-8 * edges.min(axis=1) + 1e-14 * abs(own).max()
        tree = KDTree(centres, balanced_tree=False)
        for start, stop in _blocks_within(parts, tree.mins - slack.max(), tree.maxes + slack.max()):
            stored = dataset[start:stop].reshape(-1, *own.shape[1:])
            gaps, cells = tree.query(stored.mean(axis=1), distance_upper_bound=slack.max())
            rows = np.flatnonzero(np.isfinite(gaps))
            cells = cells[rows]
            apart = np.linalg.norm(own[cells, :, None] - stored[rows, None], axis=3)
            same = apart.min(axis=2).max(axis=1) <= slack[cells]
            self.rows[cells[same]], self.corners[cells[same]] = start + rows[same], apart[same].argmin(axis=2)


def _blocks_within(parts: list[Any], lower: Array, upper: Array) -> Iterator[tuple[int, int]]:
    stop = 0
    for count, box in parts:
        start, stop = stop, stop + count
        if count and (lower <= box[1]).all() and (upper >= box[0]).all():
            yield from ((first, min(first + _BLOCK, stop)) for first in range(start, stop, _BLOCK))


def _stored_nodes(space: fem.FunctionSpace, corners: NDArray[np.int8]) -> NDArray[np.intp]:
    """Which node of the stored cell each node of a cell is. Lagrange points have the simplex's symmetry."""
    points = space.element.interpolation_points
    weights = np.column_stack([1 - points.sum(axis=1), points])
    return abs(weights[:, None] - weights[:, corners]).sum(axis=2).argmin(axis=1)


def _write(comm: MPI.Intracomm, path: Path, dataset: str, values: Array) -> Record:
    rows = values.reshape(len(values), values.shape[1] * values.shape[2])
    shape = write_dataset(comm, path, dataset, (len(rows), rows.shape[1]), np.float64, [rows]).shape
    return {"file": path.name, "dataset": dataset, "shape": list(shape), "checksum": _checksum(comm, rows)}


@contextmanager
def _opened(folder: Path, record: Record) -> Iterator[h5py.Dataset]:
    try:
        with h5py.File(folder / record["file"], "r", locking=False) as file:
            yield file[record["dataset"]]
    except (OSError, KeyError) as error:
        raise Mismatch(f"its file {record['file']} is missing or damaged") from error


def _checksum(comm: MPI.Intracomm, values: Array) -> int:
    """Of all ranks' values, in any order."""
    return comm.allreduce(int(values.view(np.uint64).sum())) % 2**64


def _describe(space: fem.FunctionSpace) -> str:
    element = space.element.basix_element
    nodal = element.interpolation_is_identity and not element.value_shape
    if not (nodal and element.discontinuous):
        raise TypeError("A checkpoint holds only discontinuous Lagrange functions.")
    return f"degree {element.degree}, {element.lagrange_variant.name}, {space.dofmap.bs} component(s)"


def _by_node(function: fem.Function) -> Array:
    return function.x.array.reshape(-1, function.function_space.dofmap.bs)


def _vertices(mesh: Mesh) -> Array:
    geometry = mesh.geometry
    return geometry.x[geometry.dofmaps[0][:, : mesh.topology.dim + 1], : geometry.dim]


def _owned(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local

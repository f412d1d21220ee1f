"""Fields on one mesh as one XDMF grid per time step."""

import hashlib
import re
import xml.etree.ElementTree as ET
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import basix
import numpy as np
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh
from numpy.typing import DTypeLike, NDArray

from app.output.hdf5 import Dataset, write_dataset
from app.output.sampling import Cells, Reals, Sampler, degree_of, is_continuous, owned_cells
from meshes.collective import on_root
from problems.toolkit.case.result import Fields

REGION = "region"

# Linear and quadratic cells. ParaView's XDMF readers crash on cubic ones.
_TOPOLOGIES = {
    "interval": ("PolyLine", "Edge_3"),
    "triangle": ("Triangle", "Triangle_6"),
    "quadrilateral": ("Quadrilateral", "Quadrilateral_9"),
    "tetrahedron": ("Tetrahedron", "Tetrahedron_10"),
    "hexahedron": ("Hexahedron", "Hexahedron_27"),
}


class XdmfWriter:
    """Writes ``path`` and the ``.h5`` file beside it. Every method is collective.

    ``fields`` fixes the grid. Its cells are quadratic if the mesh or a field needs that, and they share
    their points unless a field jumps between cells. Fields that are constant in each cell are cell data.
    """

    def __init__(self, path: Path, mesh: Mesh, fields: Fields, regions: Mapping[int, str]) -> None:
        self._path, self._mesh, self._regions = path, mesh, regions
        self._cells = owned_cells(mesh)
        varying = [function for function in fields.values() if degree_of(function) > 0]
        order = min(2, max([mesh.geometry.cmaps[0].degree, *map(degree_of, varying)]))
        element = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), order, basix.LagrangeVariant.equispaced
        )
        self._kind = _TOPOLOGIES[mesh.topology.cell_name()][order - 1]
        self._nodes = Sampler(mesh, element.points)
        self._centres = Sampler(mesh, element.points.mean(axis=0, keepdims=True))
        self._shared = _numbering(mesh, order, varying) if all(map(is_continuous, varying)) else None
        self._topology = self._write_topology()
        self._geometry = self._write_at_points("mesh/geometry", 3, self._nodes.coordinates)
        self._latest: dict[str, tuple[bytes, ET.Element]] = {}
        self._grids: list[ET.Element] = []

    def write(self, time: float | None, fields: Fields) -> None:
        """Add a frame. A field that has not changed since the last one is not stored again."""
        grid = ET.Element("Grid", Name=self._path.stem, GridType="Uniform")
        if time is not None:
            ET.SubElement(grid, "Time", Value=repr(float(time)))
        cells, nodes = map(str, self._topology.shape)
        topology = ET.SubElement(
            grid, "Topology", TopologyType=self._kind, NumberOfElements=cells, NodesPerElement=nodes
        )
        topology.append(_data_item(self._topology))
        ET.SubElement(grid, "Geometry", GeometryType="XYZ").append(_data_item(self._geometry))
        for index, (name, function) in enumerate(fields.items()):
            digest = b"" if time is None else hashlib.blake2b(function.x.array.data).digest()
            if self._mesh.comm.allreduce(name not in self._latest or self._latest[name][0] != digest):
                # An XDMF reference ends at a space or a colon, and only ASCII is safe in it.
                stored = name if re.fullmatch(r"\w+", name, re.ASCII) else f"field-{index}"
                self._latest[name] = digest, self._write_field(name, f"{stored}/{len(self._grids)}", function)
            grid.append(self._latest[name][1])
        self._grids.append(grid)

    def close(self) -> None:
        root = ET.Element("Xdmf", Version="3.0")
        parent = ET.SubElement(root, "Domain")
        for number, name in self._regions.items():
            ET.SubElement(parent, "Information", Name=f"region {number}", Value=_xml_text(name))
        if self._grids[0].find("Time") is not None:
            parent = ET.SubElement(
                parent, "Grid", Name=self._path.stem, GridType="Collection", CollectionType="Temporal"
            )
        parent.extend(self._grids)
        ET.indent(root)
        on_root(
            self._mesh.comm, partial(ET.ElementTree(root).write, self._path, "utf-8", xml_declaration=True)
        )

    def _write(self, name: str, shape: tuple[int, int], dtype: DTypeLike, rows: Iterable[NDArray]) -> Dataset:
        return write_dataset(self._mesh.comm, self._path.with_suffix(".h5"), name, shape, dtype, rows)

    def _write_topology(self) -> Dataset:
        comm, count, points = self._mesh.comm, len(self._cells), self._nodes.points
        first, nodes = comm.exscan(count) or 0, len(points)
        vtk_order = np.argsort(cpp.io.perm_vtk(self._mesh.topology.cell_type, nodes))
        # DOLFINx allows mirrored cells, but ParaView counts their volume as negative.
        reflected = points[:, [1, 0, 2][: points.shape[1]]] if points.shape[1] > 1 else points
        mirrored_order = np.linalg.norm(reflected[:, None] - points, axis=-1).argmin(axis=1)[vtk_order]

        def rows(cells: Cells) -> NDArray[np.int64]:
            order = np.where(self._centres.is_mirrored(cells)[:, None], mirrored_order, vtk_order)
            if self._shared is None:
                return (first + cells.astype(np.int64))[:, None] * nodes + order
            return self._shared.index_map.local_to_global(self._shared.list[cells[:, None], order].ravel())

        dtype = np.int32 if comm.allreduce(count) * nodes < 2**31 else np.int64
        return self._write(
            "mesh/topology", (count, nodes), dtype, map(rows, self._nodes.batches(self._cells))
        )

    def _write_at_points(self, name: str, width: int, sample: Callable[[Cells], Reals]) -> Dataset:
        if self._shared is None:
            shape = (len(self._cells) * len(self._nodes.points), width)
            return self._write(name, shape, np.float64, map(sample, self._nodes.batches(self._cells)))
        points, dofs = self._shared.index_map, self._shared.list
        values = np.zeros((points.size_local + points.num_ghosts, width))
        # Ghost cells count too: a point that this rank owns may lie in none of its own cells.
        for cells in self._nodes.batches(np.arange(len(dofs), dtype=np.int32)):
            values[dofs[cells]] = sample(cells)
        return self._write(name, (points.size_local, width), np.float64, [values[: points.size_local]])

    def _write_field(self, name: str, stored: str, function: fem.Function) -> ET.Element:
        rank = len(function.ufl_shape)
        on_cells = degree_of(function) == 0
        sampler = self._centres if on_cells else self._nodes

        def sample(cells: Cells) -> Reals:
            values = sampler.values(function, cells).reshape(len(cells), -1, *function.ufl_shape)
            padded = np.pad(values, [(0, 0), (0, 0), *((0, 3 - size) for size in function.ufl_shape)])
            return padded.reshape(len(cells), -1, 3**rank)

        if on_cells:
            rows = map(sample, sampler.batches(self._cells))
            shape = (len(self._cells), 3**rank)
            if name == REGION:
                dataset = self._write(stored, shape, np.int32, map(np.rint, rows))
            else:
                dataset = self._write(stored, shape, np.float64, rows)
        else:
            dataset = self._write_at_points(stored, 3**rank, sample)
        attribute = ET.Element(
            "Attribute",
            Name=_xml_text(name),
            AttributeType=("Scalar", "Vector", "Tensor")[rank],
            Center="Cell" if on_cells else "Node",
        )
        attribute.append(_data_item(dataset))
        return attribute


def _numbering(mesh: Mesh, order: int, functions: list[fem.Function]) -> fem.DofMap:
    """A numbering of the grid's points, borrowed from a field if one has it."""
    for function in functions:
        space = function.function_space
        element = space.element.basix_element
        if element.family == basix.ElementFamily.P and element.degree == order and not space.component():
            return space.dofmap
    return fem.functionspace(mesh, ("Lagrange", order)).dofmap


def _data_item(dataset: Dataset) -> ET.Element:
    item = ET.Element(
        "DataItem",
        Dimensions=" ".join(map(str, dataset.shape)),
        NumberType="Int" if dataset.dtype.kind == "i" else "Float",
        Precision=str(dataset.dtype.itemsize),
        Format="HDF",
    )
    item.text = f"{dataset.file}:/{dataset.name}"
    return item


def _xml_text(name: str) -> str:
    """XML has no way to write a control character."""
    return "".join(character if character.isprintable() else " " for character in name)

"""Small mesh files written without gmsh, and measurements of a domain that do not depend on its numbering."""

from dataclasses import dataclass, field

import basix
import numpy as np

TYPES = {
    "point": 15, "line": 1, "triangle": 2, "quadrilateral": 3, "tetrahedron": 4, "hexahedron": 5,
    "triangle6": 9, "quadrilateral8": 16,
}  # fmt: skip


@dataclass
class Msh:
    """A mesh in format 2.2. Elements are (type, group number, nodes); names are keyed by (dim, number)."""

    nodes: dict
    elements: list
    names: dict = field(default_factory=dict)

    def text(self):
        sections = {
            "PhysicalNames": [f'{dim} {number} "{name}"' for (dim, number), name in self.names.items()],
            "Nodes": [" ".join(map(str, (tag, *(*x, 0)[:3]))) for tag, x in self.nodes.items()],
            "Elements": [
                " ".join(map(str, (i, TYPES[kind], 2, number, 1, *nodes)))
                for i, (kind, number, nodes) in enumerate(self.elements, start=1)
            ],
        }
        lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
        for name, rows in sections.items():
            lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
        return "\n".join(lines) + "\n"

    def write(self, path, encoding="utf-8"):
        path.write_text(self.text(), encoding=encoding)
        return path


def two_squares():
    """[0, 1] x [0, 1] is 'left', [1, 3] x [0, 1] is 'right'; 'inlet' is x = 0 and 'floor' is y = 0."""
    return Msh(
        {1: (0, 0), 2: (1, 0), 3: (3, 0), 4: (0, 1), 5: (1, 1), 6: (3, 1)},
        [
            ("line", 1, (1, 4)),
            ("line", 2, (1, 2)),
            ("line", 2, (2, 3)),
            ("triangle", 1, (1, 2, 5)),
            ("triangle", 1, (1, 5, 4)),
            ("triangle", 2, (2, 3, 6)),
            ("triangle", 2, (2, 6, 5)),
        ],
        {(1, 1): "inlet", (1, 2): "floor", (2, 1): "left", (2, 2): "right"},
    )


TWO_SQUARES = {"region left": 1.0, "region right": 2.0, "boundary inlet": 1.0, "boundary floor": 3.0}


def measures(domain):
    """The volume or area of every group, curved cells included. Collective."""
    mesh, dim = domain.mesh, domain.dim
    topology = mesh.topology
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    x = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim]
    vertices = basix.geometry(mesh.basix_cell())

    def sizes(corners):
        """For each cell, the measure of the image of a reference simplex."""
        shape = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron][
            len(corners) - 2
        ]
        points, weights = basix.make_quadrature(shape, 10 * element.degree - 9)
        axes = corners[1:] - corners[0]
        gradients = element.tabulate(1, corners[0] + points @ axes)[1:, :, :, 0]
        tangents = np.einsum("kj,jqn,cni->cqki", axes, gradients, x, optimize=True)
        return np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3))) @ weights

    volumes = sizes(vertices)
    areas = np.zeros(len(topology.connectivity(dim - 1, dim).offsets) - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    for i in range(dim + 1):
        areas[facets[:, i]] = sizes(np.delete(vertices, i, axis=0))
    totals = {}
    for kind, groups, values, d in (
        ("region", domain.regions, volumes, dim),
        ("boundary", domain.boundaries, areas, dim - 1),
        ("interior", domain.interior, areas, dim - 1),
    ):
        for group in groups:
            owned = group.entities[group.entities < topology.index_map(d).size_local]
            totals[f"{kind} {group.label}"] = domain.comm.allreduce(float(values[owned].sum()))
    return totals


def exterior_area_is_tagged(domain):
    """Whether the boundaries hold every exterior facet and no other, which also shows that cells conform."""
    tagged = np.unique(np.concatenate([group.entities for group in domain.boundaries]))
    owned = tagged[tagged < domain.mesh.topology.index_map(domain.dim - 1).size_local]
    return all(domain.comm.allgather(np.array_equal(owned, domain.exterior_facets)))

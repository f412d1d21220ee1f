"""A distributed mesh with its named regions and boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from meshes.arrays import WHOLE_MESH
from meshes.data.source import Source
from meshes.errors import MeshError
from meshes.names import did_you_mean, fold
from meshes.preparation.elements import ENTITIES

_HOW_TO_TAG = (
    ' Name each part in gmsh, as in Physical {}("name") = {{1, 2}}; and, for format 2.2, save without '
    'Mesh.SaveAll, which drops the groups. Or choose it in its table, as in where = "x < 1".'
)
_FACET_FILE = " Tags in a second file need the key 'facets'."


@dataclass(frozen=True, eq=False)
class Group:
    """A physical group of cells or of facets. Every rank knows every group; groups may overlap.

    ``entities`` holds sorted local indices, ghosts included, and may be empty on a rank.
    """

    number: int
    name: str | None
    entities: NDArray[np.int32]

    @property
    def label(self) -> str:
        """The name, or the number of an unnamed group."""
        return self.name or str(self.number)


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh with one layer of ghost cells, its cell groups and its groups of exterior facets.

    Every cell is in at least one region. ``interior`` holds the facet groups that lie wholly inside the mesh.
    ``pieces`` counts the parts of the mesh that share no facet with one another. ``digest`` tells one
    state of a mesh file from another; it is empty for a uniform grid and for a refined mesh. ``data`` holds
    the values over space that expressions may use, by name. ``cut_out`` holds the regions that went with
    solid cells, and ``buried`` the groups of facets that did. Both are empty groups, kept for messages.
    """

    mesh: Mesh
    regions: tuple[Group, ...]
    boundaries: tuple[Group, ...]
    interior: tuple[Group, ...] = ()
    pieces: int = 1
    digest: str = ""
    data: Mapping[str, Source] = field(default_factory=dict)
    cut_out: tuple[Group, ...] = ()
    buried: tuple[Group, ...] = ()

    @property
    def comm(self) -> MPI.Intracomm:
        return self.mesh.comm

    @property
    def dim(self) -> int:
        return self.mesh.topology.dim

    @cached_property
    def bounds(self) -> NDArray[np.float64]:
        """The lower and the upper corner of the bounding box, as two rows. Collective on first use."""
        return bounding_box(self.mesh)[:, : self.dim]

    @cached_property
    def exterior_facets(self) -> NDArray[np.int32]:
        """The exterior facets that this rank owns. Collective on first use."""
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        return exterior_facet_indices(self.mesh.topology)

    def region(self, key: str | int) -> Group:
        """The cell group with this name or number. The one region of a mesh without groups is also 0."""
        if not matches(self.regions, str(key)) and matches(self.cut_out, str(key)):
            raise MeshError(
                f"The region '{key}' is solid, or lies wholly within a solid region, so its cells are not "
                "in the mesh. Remove its table, or change the solid."
            )
        untagged = [group.name for group in self.regions] == [WHOLE_MESH]
        if untagged and str(key).strip() == "0":
            return self.regions[0]
        return _find(
            self.regions, str(key), "region", _HOW_TO_TAG.format(ENTITIES[self.dim]) if untagged else ""
        )

    def boundary(self, key: str | int) -> Group:
        """The facet group with this name or number."""
        if not matches(self.boundaries + self.interior, str(key)) and matches(self.buried, str(key)):
            raise MeshError(
                f"The group '{key}' touches only solid regions, so nothing flows there. Remove its table, "
                "or change the solid."
            )
        if not matches(self.boundaries, str(key)) and matches(self.interior, str(key)):
            raise MeshError(
                f"The group '{key}' lies inside the mesh, so it cannot be a boundary. Remove it from the "
                "case: regions that meet are coupled without it."
            )
        advice = "" if self.boundaries else _HOW_TO_TAG.format(ENTITIES[self.dim - 1]) + _FACET_FILE
        return _find(self.boundaries, str(key), "boundary", advice)


def bounding_box(mesh: Mesh) -> NDArray[np.float64]:
    """The lower and the upper corner, as two rows of three coordinates. Collective."""
    x = mesh.geometry.x
    corners = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
    return corners * [[-1.0], [1.0]] + 0.0  # no negative zeros


def matches(groups: tuple[Group, ...], key: str) -> list[Group]:
    """Match the exact name, then the name in any letter case, then the number."""
    return (
        [group for group in groups if group.name == key]
        or [group for group in groups if group.name and fold(group.name) == fold(key)]
        or [group for group in groups if str(group.number) == key.strip()]
    )


def _find(groups: tuple[Group, ...], key: str, kind: str, advice: str) -> Group:
    found = matches(groups, key)
    if len(found) == 1:
        return found[0]
    if found:
        choices = ", ".join(f"'{group.label}' (number {group.number})" for group in found)
        raise MeshError(f"The {kind} '{key}' could be any of {choices}. Give its exact name or number.")
    labels = [group.label for group in groups]
    known = ", ".join(labels) or "none"
    raise MeshError(f"The mesh has no {kind} '{key}'.{did_you_mean(key, labels)} It has: {known}.{advice}")

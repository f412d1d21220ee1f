"""The cells on which relaxing node by node fails, and the patches that are solved exactly instead."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from problems.flow.boundaries import anywhere
from ranks.exchange import Route
from solvers.elements.nodal.assembly import Form
from solvers.elements.nodal.basis import Array, Indices, NodalBasis
from solvers.elements.nodal.lumping import uneven_cells
from solvers.elements.stretching import PATCH_SIZE, CellShapes, Flags
from solvers.matrices.grouping import Labels

_COUPLED = 3.0  # K over the square of a porous cell's height, times the square of its aspect ratio
_CONTRAST = 30.0  # of K around a vertex: its mean over its harmonic mean


@dataclass(frozen=True)
class Material:
    """What fills the local cells. ``permeability`` is a mean of K, which may change in the ``varying`` cells.

    The cells ``anisotropic`` have the matrices ``tensors`` for K. A revolution multiplies the volumes by
    ``weights``. A ``riddled`` material has many pockets that hardly leak. ``linear`` and ``lagrange``, of the
    velocity's degree, are continuous except across tight membranes, through which they must not carry errors.
    """

    mu: float
    porous: Flags
    permeability: Array
    varying: Flags
    anisotropic: Indices
    tensors: Array
    drag_forms: Sequence[Form]
    weights: Array
    riddled: bool
    linear: fem.FunctionSpace
    lagrange: fem.FunctionSpace


class Patches:
    """On a mesh of well-shaped cells with a smooth K there are none. Collective.

    ``stretched`` flags the fluid's stretched cells, and ``slabs`` labels their slabs. ``uneven`` flags the
    porous cells within which K varies widely. ``shapes`` measures porous cells as Darcy's law does, so that a
    cell is stretched too where K is anisotropic.
    """

    def __init__(self, basis: NodalBasis, material: Material) -> None:
        self._lagrange, mesh, dim = material.lagrange, basis.mesh, basis.mesh.topology.dim
        degree = basis.lagrange.ufl_element().embedded_superdegree
        self._limit = PATCH_SIZE[dim] // math.comb(degree - 1 + dim, dim)
        self.shapes = CellShapes(mesh, material.anisotropic, np.linalg.inv(material.tensors))
        self.stretched = self.shapes.stretched(~material.porous)
        self._thin = self.stretched | self.shapes.stretched(material.porous)
        self.uneven = _uneven(basis, material)
        self._rough = self.uneven | _contrasted(basis, material) | material.riddled
        if anywhere(mesh, self._rough & material.varying):
            self._rough |= material.varying  # an open island must lie in a patch with its shore
        self.any_stretched, self.any_thin = anywhere(mesh, self.stretched), anywhere(mesh, self._thin)
        self.any_uneven, self.any_rough = anywhere(mesh, self.uneven), anywhere(mesh, self._rough)
        self.slabs = self._slabs(material) if self.any_stretched else np.full(self.stretched.size, -1)

    def _slabs(self, material: Material) -> Labels:
        """A flux that enters a thin fluid cell unevenly must run along it, which can cost more than the drag
        of the porous cells beneath. Those then join the slab.
        """
        shapes = self.shapes
        coupled = material.permeability * shapes.aspects**4 > _COUPLED * shapes.longest**2
        labels = shapes.slabs(self.stretched | self._thin & coupled, self._limit)
        comm, (names, which) = shapes.mesh.comm, np.unique(labels, return_inverse=True)
        homes = Route(comm, np.where(names < 0, comm.rank, names % comm.size))
        asked, wet = homes.send(names, np.isin(names, labels[self.stretched]))
        return np.where(homes.reply(np.isin(asked, asked[wet]))[which], labels, -1)

    def clusters(self) -> Labels:
        """The fluid's clusters, by node."""
        dim = self.shapes.dim
        return self.shapes.clusters(self._lagrange, self.stretched, PATCH_SIZE[dim] // dim)

    def for_mass(self) -> Labels:
        """The patches of uneven cells."""
        return self.shapes.slabs(
            np.zeros_like(self.uneven), self._limit // self.shapes.dim, whole=self.uneven
        )

    def for_laplacian(self, conductivity: Array) -> Labels:
        """The patches of all cells that are stretched or rough."""
        return self.shapes.slabs(self._thin, self._limit, conductivity=conductivity, whole=self._rough)


def _uneven(basis: NodalBasis, material: Material) -> Flags:
    cells = basis.mesh.topology.index_map(basis.mesh.topology.dim)
    flags, tested = la.vector(cells), np.flatnonzero(material.varying[: cells.size_local])
    if tested.size:
        flags.array[tested] = uneven_cells(material.drag_forms, basis, tested)
    flags.scatter_forward()
    return flags.array > 0


def _contrasted(basis: NodalBasis, material: Material) -> Flags:
    """The porous cells around those vertices at which K differs widely from cell to cell."""
    mesh, porous, K = basis.mesh, material.porous, material.permeability[material.porous]
    lowest = mesh.comm.allreduce(K.min(initial=np.inf), op=MPI.MIN)
    if mesh.comm.allreduce(K.max(initial=0.0), op=MPI.MAX) < _CONTRAST * lowest:
        return np.zeros_like(porous)
    vertices = mesh.topology.connectivity(mesh.topology.dim, 0).array.reshape(
        porous.size, mesh.topology.dim + 1
    )[porous]
    sums = la.vector(mesh.topology.index_map(0), 3)
    table = sums.array.reshape(-1, 3)
    for column, power in enumerate((0, 1, -1)):
        table[:, column] = np.bincount(vertices.ravel(), np.repeat(K**power, vertices.shape[1]), len(table))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    flags = porous.copy()
    flags[porous] = (table[:, 1] * table[:, 2] > _CONTRAST * table[:, 0] ** 2)[vertices].any(axis=1)
    return flags

"""The parts of a mesh between which little solute passes, and a concentration that has a level in each.

Behind a membrane, or on a large background, the differences that carry the solute are lost in the rounding
of the concentration itself. So a compartment that is nearly uniform keeps its level apart from the rest.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from problems.transport.model import Model
from ranks.graphs import Parts
from ranks.slices import Slices
from solvers.matrices.edges import Array, Edges

_CONTRAST = 1e4  # between the couplings of one compartment
_UNIFORM = 100  # a level is set apart once it is so many times the variation


class Concentration(NamedTuple):
    """A level for each compartment, and what the owned nodes have on top of it."""

    levels: Array
    rest: Array


class Compartments:
    """Connected sets of nodes that ``matrix`` couples about equally strongly. All methods are collective.

    ``of`` has the compartment of each owned node. ``cut`` lists the stored entries that join two, and
    ``cut_rows`` their rows.
    """

    def __init__(self, model: Model, matrix: PETSc.Mat) -> None:
        self._comm = model.mesh.comm
        self.of, self.count = np.zeros(matrix.getLocalSize()[0], dtype=np.int64), 1
        self.cut = self.cut_rows = self._across = np.empty(0, dtype=np.int64)
        if _is_plain(model, matrix):
            return
        edges = Edges(matrix)
        self.of, self.count = _label(edges, self._comm)
        if self.count > 1:
            self._edges, across = edges, edges.at_columns(self.of.astype(float)).astype(np.int64)
            self.cut = np.flatnonzero(across != edges.at_rows(self.of))
            self.cut_rows, self._across = edges.at_rows(np.arange(len(self.of)))[self.cut], across[self.cut]

    def plain(self, values: Array) -> Concentration:
        """These nodal values, with no level set apart."""
        return Concentration(np.zeros(self.count), values)

    def whole(self, u: Concentration) -> Array:
        """The nodal values."""
        return u.levels[self.of] + u.rest if u.levels.any() else u.rest

    def above(self, u: Concentration, levels: Array) -> Array:
        """What ``u`` has on top of other levels."""
        return self.whole(Concentration(u.levels - levels, u.rest))

    def change(self, start: Concentration, end: Concentration) -> Array:
        """The nodal values of ``end - start``."""
        return self.whole(Concentration(end.levels - start.levels, end.rest - start.rest))

    def levelled(self, u: Concentration) -> Concentration:
        """The same concentration, with a level in each compartment where it is nearly uniform."""
        least, greatest = -self.maxima(-u.rest), self.maxima(u.rest)
        levels = u.levels + (least + greatest) / 2
        levels[~(np.abs(levels) > _UNIFORM * (greatest - least))] = 0.0
        return Concentration(levels, self.above(u, levels))

    def jumps(self, levels: Array) -> Array:
        """On each entry (i, j) of the cut, the level at j less that at i."""
        return levels[self._across] - levels[self.of[self.cut_rows]]

    def drops(self, u: Concentration) -> Array:
        """On each entry (i, j) of the cut, u_j - u_i."""
        if self.count == 1:
            return np.empty(0)
        return self._edges.at_columns(u.rest)[self.cut] - u.rest[self.cut_rows] + self.jumps(u.levels)

    def at_nodes(self, on_cut: Array) -> Array:
        """The sum over each node's entries of the cut."""
        return np.bincount(self.cut_rows, on_cut, len(self.of)).astype(float)

    def sums(self, values: NDArray) -> Array:
        """Each compartment's sum of nodal values."""
        return self._comm.allreduce(np.bincount(self.of, values, self.count).astype(float))

    def maxima(self, values: Array) -> Array:
        """Each compartment's greatest nodal value."""
        maxima = np.full(self.count, -np.inf)
        if self.count == 1:
            maxima[0] = values.max(initial=-np.inf)
        else:
            np.maximum.at(maxima, self.of, values)
        self._comm.Allreduce(MPI.IN_PLACE, maxima, op=MPI.MAX)
        return maxima


def _is_plain(model: Model, matrix: PETSc.Mat) -> bool:
    """Whether there is one compartment, by a test that costs nothing beside a search of the matrix."""
    nu, diagonal = model.coefficients.parts("nu"), abs(matrix.getDiagonal())
    return (
        model.domain.pieces == 1
        and model.flow is None
        and not model.barriers
        and len(model.coefficients.parts("velocity")) == len(nu) == 1
        and isinstance(nu[0].value, float)
        and diagonal.max()[1] < _CONTRAST * diagonal.min()[1]
    )


def _label(edges: Edges, comm: MPI.Intracomm) -> tuple[NDArray[np.int64], int]:
    """An edge joins nodes of like strength, unless it is weak: a membrane may be one cell thick."""
    strength = np.maximum(np.abs(edges.values), np.abs(edges.transposed))
    strength[edges.diagonal] = 0.0
    strongest = np.maximum(edges.reduce(strength, np.maximum), np.finfo(float).tiny)
    top = comm.allreduce(strongest.max(initial=0.0), op=MPI.MAX)
    grade = np.floor((np.log(top) - np.log(strongest)) / np.log(_CONTRAST))
    joins = edges.at_rows(grade) == edges.at_columns(grade)
    joins &= _CONTRAST * strength >= np.maximum(edges.at_rows(strongest), edges.at_columns(strongest))

    near = edges.at_rows(np.arange(len(grade)))[joins]
    return Parts(Slices(comm, len(grade)), near, edges.columns[joins]).numbers()

"""Moving nodes of a second-order mesh without folding a cell.

Where the cells next to a moved node are too thin to take up the move, the nodes behind it follow, by the
harmonic extension within a zone a few times as deep as the move is long.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from meshes.adaptation.quadratic import Array, determinants, jacobians, lattice, slopes, spans
from meshes.adaptation.sharing import Sharing
from meshes.adaptation.vertices import owned_nodes

type Flags = NDArray[np.bool_]

_STRAINED = 0.6
"""The nodes around a cell follow if its Jacobian would change by more than this factor."""
_LEAST = 0.15
"""No Jacobian may shrink by more than this factor."""
_UNEVEN = 0.1
"""Nor may it fall below this share of the cell's largest, unless it is there already."""
_DEPTH = 6.0
_SHARES = (0.5, 0.5, 0.0)
"""What is left of the moves at a cell that would fold, on each new attempt."""


def bend(mesh: Mesh, sharing: Sharing, wanted: Array, freedom: Array, kinds: NDArray[np.integer]) -> None:
    """Move each local node by ``wanted``, or by less where a cell would fold. Collective.

    To make room, node ``i`` may move within the range of the projection ``freedom[kinds[i]]``.
    """
    cells = _Cells(mesh, sharing)
    moves = wanted
    for share in _SHARES:
        strained = cells.judged(wanted)[0]
        if not cells.anywhere(strained):
            moves = wanted
            break
        free = cells.zone(strained, wanted) & freedom.any(axis=(1, 2))[kinds]
        moves = wanted + cells.extension(wanted, free, freedom[kinds[free]])
        stuck = cells.nodes_of(cells.judged(moves)[1])
        if not cells.anywhere(stuck & wanted.any(axis=1)):
            break
        wanted = np.where(stuck[:, None], share * wanted, wanted)
    while cells.anywhere(folded := cells.judged(moves)[1]):
        moves = np.where(cells.nodes_of(folded)[:, None], 0.0, moves)
    mesh.geometry.x[:, : cells.dim] += moves


class _Cells:
    """The owned cells before the move. Values at the nodes are equal on all ranks that have them."""

    def __init__(self, mesh: Mesh, sharing: Sharing) -> None:
        self.dim = dim = mesh.topology.dim
        self._x, self._sharing = mesh.geometry.x[:, :dim], sharing
        self._nodes = owned_nodes(mesh)

    def anywhere(self, flags: Flags) -> bool:
        return self._sharing.comm.allreduce(bool(flags.any()), op=MPI.LOR)

    def nodes_of(self, cells: Flags) -> Flags:
        flags = np.zeros(len(self._x), dtype=bool)
        flags[self._nodes[cells]] = True
        self._sharing.maximise(flags)
        return flags

    def judged(self, moves: Array) -> tuple[Flags, Flags]:
        """The cells that the moves would strain, and those that they would all but fold. Not collective."""
        strained, folded = np.zeros((2, len(self._nodes)), dtype=bool)
        touched = np.flatnonzero(moves.any(axis=1)[self._nodes].any(axis=1))
        for cells in np.array_split(touched, 1 + len(touched) // 2000):
            nodes = self._nodes[cells]
            before, after = self._sizes(self._x[nodes]), self._sizes(self._x[nodes] + moves[nodes])
            least, most = (after / before).min(axis=1), (after / before).max(axis=1)
            was, now = (abs(sizes).min(axis=1) / abs(sizes).max(axis=1) for sizes in (before, after))
            folded[cells] = (least < _LEAST) | (now < np.minimum(_UNEVEN, 0.9 * was))
            strained[cells] = folded[cells] | (np.minimum(least, 1) < _STRAINED * np.maximum(most, 1))
        return strained, folded

    def _sizes(self, x: Array) -> Array:
        """The Jacobian throughout each cell, and that of the straight cell between its vertices."""
        return np.column_stack([determinants(jacobians(x, lattice(self.dim, 4))), determinants(spans(x))])

    def zone(self, cells: Flags, moves: Array) -> Flags:
        """The nodes of these cells, and those within ``_DEPTH`` times their moves."""
        reach = np.zeros(len(self._x))
        nodes = self._nodes[cells]
        longest = np.linalg.norm(moves[nodes], axis=2).max(axis=1, keepdims=True)
        np.maximum.at(reach, nodes, _DEPTH * longest)
        self._sharing.maximise(reach)
        grown = reach > 0
        while self.anywhere(grown):
            nodes, before = self._nodes[grown[self._nodes].any(axis=1)], reach.copy()
            x = self._x[nodes]
            for i in range(nodes.shape[1]):
                left = before[nodes[:, [i]]] - np.linalg.norm(x - x[:, [i]], axis=2)
                np.maximum.at(reach, nodes.ravel(), left.ravel())
            self._sharing.maximise(reach)
            grown = reach > before
        return reach > 0

    def extension(self, given: Array, free: Flags, projections: Array) -> Array:
        """The moves of the ``free`` nodes, within their ``projections``, that strain the cells least."""
        dim, moves = self.dim, np.zeros_like(given)
        if not self.anywhere(free):
            return moves
        numbers, owned = self._sharing.numbers(free)
        nodes = self._nodes[free[self._nodes].any(axis=1)]
        stiffness, places = _stiffness(self._x[nodes]), np.cumsum(free) - 1
        cell, i, j = np.nonzero(free[nodes][:, :, None] & free[nodes][:, None])
        rows, columns = nodes[cell, i], nodes[cell, j]
        left = projections[places[rows]]
        blocks = np.where((i == j)[:, None, None], np.eye(dim), left @ projections[places[columns]])
        entry, a, b = np.nonzero(blocks)
        values = stiffness[cell, i, j][entry] * blocks[entry, a, b]
        loads = np.zeros_like(given)
        np.add.at(loads, nodes, -stiffness @ given[nodes])
        solution = _solve(
            self._sharing.comm,
            dim * int(owned.sum()),
            (dim * numbers[rows[entry]] + a, dim * numbers[columns[entry]] + b, values),
            (dim * numbers[free, None] + np.arange(dim), projections @ loads[free, :, None]),
        )
        moves[free] = -np.inf
        moves[owned] = (projections[places[owned]] @ solution.reshape(-1, dim, 1))[:, :, 0]
        self._sharing.maximise(moves)
        return moves


def _stiffness(x: Array) -> Array:
    """The Laplacian of each cell, taken as straight."""
    dim = x.shape[2]
    points, weights = basix.make_quadrature([basix.CellType.triangle, basix.CellType.tetrahedron][dim - 2], 2)
    table = slopes(np.column_stack([1 - points.sum(axis=1), points]))
    metrics = np.linalg.inv(spans(x))
    metrics = metrics.swapaxes(1, 2) @ metrics * abs(determinants(spans(x)))[:, None, None]
    return np.tensordot(metrics, np.einsum("q,qai,qbj->abij", weights, table, table))


def _solve(comm: MPI.Intracomm, size: int, entries: tuple[NDArray, ...], loads: tuple[NDArray, ...]) -> Array:
    """This rank's ``size`` unknowns of a definite system. All ranks' entries and loads add up."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((size, None), (size, None)))
    matrix.setType("aij")
    matrix.setPreallocationCOO(*(indices.astype(PETSc.IntType) for indices in entries[:2]))
    matrix.setValuesCOO(entries[2])
    solution, rhs = matrix.createVecs()
    rhs.setValues(loads[0].astype(PETSc.IntType), loads[1], addv=True)
    rhs.assemble()
    factors = PETSc.PC().create(comm)
    factors.setOperators(matrix)
    factors.setType("cholesky")
    factors.setFactorSolverType("mumps")
    factors.apply(rhs, solution)
    # If the factorisation has failed, no node follows, and the moves are cut back instead.
    values = np.nan_to_num(solution.array, posinf=0.0, neginf=0.0)
    for thing in (factors, matrix, solution, rhs):
        thing.destroy()
    return values

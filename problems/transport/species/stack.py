"""The unknowns of all species as one vector, and the linear solver for their coupled equations."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from problems.transport.recipes import LinearSolver, multigrid_for
from problems.transport.system import Array, System
from solvers.core.options import Options, create_pc
from solvers.core.preconditioner import Preconditioner
from solvers.matrices.sparse import from_scipy, from_triplets, to_scipy
from solvers.multilevel.auxiliary_space import AuxiliarySpace, Correction
from solvers.smoothers.richardson import Richardson


class Entries(NamedTuple):
    """Entries in the rows of one species and the columns of another, by the global numbers of their dofs."""

    row_species: int
    column_species: int
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    values: Array


class StackedSolver(LinearSolver):
    """Solves with the species' own ``blocks`` less the ``derivatives`` of their sources. Collective.

    A rank holds its values of each species in turn, in units of that species' entry of ``scales``.
    """

    def __init__(
        self,
        systems: Sequence[System],
        name: str,
        blocks: Sequence[PETSc.Mat],
        derivatives: Iterable[Entries],
        scales: Sequence[float],
    ) -> None:
        comm = systems[0].comm
        self._systems, self._scales = systems, scales
        self._cuts = np.cumsum([0, *(system.size for system in systems)])
        self._units = [
            s * abs(b.getDiagonal()).sum() / b.getSize()[0] for s, b in zip(scales, blocks, strict=True)
        ]
        sizes = np.array(comm.allgather(np.diff(self._cuts)))
        self._ends = sizes.cumsum(axis=0)
        self._shifts = sizes.cumsum().reshape(sizes.shape) - self._ends

        parts = [self._placed(entries._replace(values=-entries.values)) for entries in derivatives]
        for i, block in enumerate(blocks):
            own = to_scipy(block).tocoo()
            parts.append(
                self._placed(Entries(i, i, own.row + block.getOwnershipRange()[0], own.col, own.data))
            )
        layout = ((self._cuts[-1], None),) * 2
        matrix = from_triplets(comm, layout, *map(np.concatenate, zip(*parts, strict=True)))
        fixed = np.concatenate([system.fixed + cut for system, cut in zip(systems, self._cuts, strict=False)])
        super().__init__(systems[0], name, matrix, lambda: systems[0].form, fixed=fixed.astype(np.int32))

    def corrections(self, residuals: Sequence[Array], rtol: float) -> list[Array]:
        """Each species' correction for these residuals."""
        stacked = np.concatenate([r / unit for r, unit in zip(residuals, self._units, strict=True)])
        parts = np.split(self(stacked, rtol=rtol, rough=True), self._cuts[1:-1])
        return [scale * part for scale, part in zip(self._scales, parts, strict=True)]

    def _placed(self, entries: Entries) -> tuple[NDArray[np.int64], NDArray[np.int64], Array]:
        i, j, *arrays = entries
        rows, columns, values = (array.ravel() for array in np.broadcast_arrays(*arrays))
        return self._number(i, rows), self._number(j, columns), values * (self._scales[j] / self._units[i])

    def _number(self, species: int, dofs: NDArray[np.int64]) -> NDArray[np.int64]:
        return dofs + self._shifts[np.searchsorted(self._ends[:, species], dofs, side="right"), species]

    def _multigrid(self) -> Preconditioner:
        """A cycle for each species, between two steps of ILU on the whole, which sees the fast reactions."""
        if len(self._systems) == 1:
            return multigrid_for(self._systems[0].model, self.matrix)
        comm, first, corrections = self._systems[0].comm, self.matrix.getOwnershipRange()[0], []
        for system, cut in zip(self._systems, self._cuts, strict=False):
            own = PETSc.IS().createStride(system.size, first + cut, 1, comm=comm)
            block = self.matrix.createSubMatrix(own, own)
            rows = np.arange(system.size)
            entries = (np.ones(system.size), (cut + rows, block.getOwnershipRange()[0] + rows))
            into = from_scipy(
                comm, sparse.coo_array(entries, (self._cuts[-1], block.getSize()[0])), system.size
            )
            corrections.append(Correction(into, multigrid_for(system.model, block).as_pc(block)))
        options: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 1e-300}
        smoother = Richardson(self.matrix, create_pc(self.matrix, "species_smoother_", options))
        return AuxiliarySpace(self.matrix, corrections, smoother=smoother)

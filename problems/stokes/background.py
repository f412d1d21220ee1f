"""Pressure that is moved from the unknowns into the load, without the rounding of its level.

The viscous stress in a chamber behind a narrow throat can be 1e-13 of the pressure there. So a pressure acts
through its differences: between each velocity node's neighbours, and across the open boundaries.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from problems.flow.hydrostatics import ROUNDING
from problems.stokes.constraints import Constraints
from problems.stokes.loads import Loads
from problems.stokes.normals import Array
from solvers.drivers.krylov import create_ksp
from solvers.matrices.sparse import to_scipy
from solvers.multilevel.aggregation import SmoothedAggregation
from solvers.multilevel.auxiliary_space import make_definite

_BALANCE = {"ksp_rtol": 1e-10, "ksp_atol": 1e-300, "ksp_max_it": 100}
_BALANCED = 1e-6  # what is left of a load that may be a gradient alone


class Background:
    """``pressure`` at the owned nodes, and the constrained ``load`` that it leaves. Collective.

    It starts as the pressure that balances most of the load: layers of different weight, and much of the
    drop across a throat. ``B`` is the constrained divergence, and acts on pressures over ``scale``.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        Q: fem.FunctionSpace,
        B: PETSc.Mat,
        ties: PETSc.Mat | None,
        scale: float,
        loads: Loads,
        constraints: Constraints,
    ) -> None:
        self._V, self._Q, self._B, self._ties, self._scale = V, Q, B, ties, scale
        self._loads, self._project, self._comm = loads, constraints.project, V.mesh.comm
        self.pressure = np.zeros(Q.dofmap.index_map.size_local)
        self.load = self._project(loads.total(np.zeros(len(la.vector(V.dofmap.index_map).array))))
        if not self._norm(self.load):
            return
        balance = self._balancing_solver()
        self.pressure = self._balancing(balance)
        inner, gradient = self._split(self.pressure)
        self.load = self._project(loads.total(inner)) - gradient
        if loads.doubt is not None and ROUNDING * self._norm(self.load) < _BALANCED * self._norm(loads.doubt):
            self.absorb(self._balancing(balance))
            self._drop_rounding(loads.doubt)

    def absorb(self, pressure: Array) -> None:
        """Take over a pressure, given at the owned nodes."""
        inner, gradient = self._split(pressure)
        self.load += self._project(self._loads.outward(inner)) - gradient
        self.pressure += pressure

    def around(self, sizes: Array) -> tuple[Array, Array]:
        """For sizes on the local cells, their sum around each owned velocity and each owned pressure."""
        sums = []
        for dofmap in (self._V.dofmap, self._Q.dofmap):
            total, cells = la.vector(dofmap.index_map), dofmap.list[: self._loads.pieces.owned]
            weights = np.repeat(sizes[: len(cells)], cells.shape[1])
            total.array[:] = np.bincount(cells.ravel(), weights, total.array.size)
            total.scatter_reverse(la.InsertMode.add)
            sums.append(np.repeat(total.array[: dofmap.index_map.size_local], dofmap.bs))
        return sums[0], sums[1]

    def _norm(self, values: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(values @ values)))

    def _split(self, pressure: Array) -> tuple[Array, Array]:
        """A nearby value for each local velocity node, and B^T of the differences to it."""
        own, inner = la.vector(self._Q.dofmap.index_map), la.vector(self._V.dofmap.index_map)
        own.array[: pressure.size] = pressure
        own.scatter_forward()
        inner.array[self._V.dofmap.list] = own.array[self._Q.dofmap.list[:, :1]]
        inner.scatter_forward()
        rows, values, positions, scatter, gathered = self._entries
        source = self._B.createVecLeft()
        source.array[:] = pressure
        scatter(source, gathered)
        differences = gathered.array_r[positions] - inner.array[rows // self._V.dofmap.bs]
        return inner.array.copy(), np.bincount(rows, values * differences, self.load.size) / self._scale

    @cached_property
    def _entries(self) -> tuple[np.ndarray, Array, np.ndarray, PETSc.Scatter, PETSc.Vec]:
        """This rank's entries of B^T: their rows, their values, and their columns in a gathered vector."""
        transpose = self._B.transpose(PETSc.Mat())
        entries = to_scipy(transpose).tocoo()
        transpose.destroy()
        used = np.zeros(entries.shape[1], dtype=bool)
        used[entries.col] = True
        needed = PETSc.IS().createGeneral(np.flatnonzero(used).astype(PETSc.IntType), PETSc.COMM_SELF)
        gathered = PETSc.Vec().createSeq(needed.size, comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(self._B.createVecLeft(), needed, gathered, None)
        return (
            entries.row,
            entries.data,
            (np.cumsum(used, dtype=np.int32) - 1)[entries.col],
            scatter,
            gathered,
        )

    def _balancing_solver(self) -> PETSc.KSP:
        B, ties = self._B, self._ties
        normal = B.matMult(B.transpose(PETSc.Mat())).duplicate(copy=True)
        if ties is not None:
            weight = normal.getDiagonal().max()[1] / ties.getDiagonal().min()[1]
            normal.axpy(weight, ties, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        make_definite(normal)
        cycle = SmoothedAggregation(normal, space=self._Q, prefix="balance_")
        return create_ksp(normal, "cg", cycle, prefix="balance_", options=_BALANCE)

    def _balancing(self, solver: PETSc.KSP) -> Array:
        """The p for which B^T p is nearest to the load. An inexact one leaves more to the solver."""
        load, p = self._B.createVecs()
        load.array[:] = self.load
        solver.solve(self._B @ load, p)
        return self._scale * p.array

    def _drop_rounding(self, doubt: Array) -> None:
        """A force that is a gradient leaves its rounding, which would stir the fluid."""
        rows, values, positions, scatter, gathered = self._entries
        source = self._B.createVecLeft()
        source.array[:] = np.abs(self.pressure) / self._scale
        scatter(source, gathered)
        nodes = la.vector(self._V.dofmap.index_map, self._V.dofmap.bs)
        terms = np.bincount(rows, np.abs(values) * gathered.array_r[positions], doubt.size)
        nodes.array[: doubt.size] = doubt + ROUNDING * terms
        nodes.scatter_forward()
        on_cells = nodes.array.reshape(-1, self._V.dofmap.bs).max(axis=1)[self._V.dofmap.list].max(axis=1)
        if not self._comm.allreduce(np.count_nonzero(np.abs(self.load) > self.around(on_cells)[0])):
            self.load[:] = 0.0

"""The parts that stand in for one of PETSc's, each against that one, in CPU time on one rank.

Run ``python -m benchmarks.own_parts``. The docstrings of the parts quote its ranges.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from benchmarks.harness import Figure, report
from benchmarks.processes import call
from solvers import (
    AuxiliarySpace,
    Control,
    ConvergenceError,
    PairwiseMultigrid,
    SmoothedAggregation,
    algebraic_multigrid,
    create_ksp,
    solve_linear,
)
from solvers.core.options import create_pc
from solvers.matrices.sparse import to_scipy
from solvers.smoothers.gauss_seidel import PointSmoother

SIZES = {2: 400, 3: 50}


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def operator(dim: int, speed: float) -> PETSc.Mat:
    """Unit reaction and diffusion, and a vortex, on linear elements in the unit box."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    box = create(MPI.COMM_WORLD, *[SIZES[dim]] * dim)
    V, x = fem.functionspace(box, ("Lagrange", 1)), ufl.SpatialCoordinate(box)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    vortex = fem.Constant(box, speed) * ((0.5 - x[1]) * u.dx(0) + (x[0] - 0.5) * u.dx(1))
    walls = fem.locate_dofs_geometrical(V, lambda x: (abs(x[:dim] - 0.5) > 0.5 - 1e-9).any(axis=0))
    form = fem.form((ufl.dot(ufl.grad(u), ufl.grad(v)) + (u + vortex) * v) * ufl.dx)
    matrix = assemble_matrix(form, bcs=[fem.dirichletbc(0.0, walls, V)])
    matrix.assemble()
    matrix.setAttr("mesh", box)  # it owns the communicator
    return matrix


def solve(matrix: PETSc.Mat, method: str, build: Callable[[PETSc.Mat], Any]) -> None:
    x, b = matrix.createVecs()
    b.setRandom()
    ksp = create_ksp(matrix, method, build(matrix))
    solve_linear(ksp, b, x, name=method, control=Control(max_iterations=200))


def over(label: str, ours: Callable[[], object], theirs: Callable[[], object], repeats: int = 3) -> Figure:
    own = seconds(ours, repeats)
    try:
        return Figure(f"speed-up of {label}", seconds(theirs, repeats) / own)
    except ConvergenceError:
        return Figure(f"speed-up of {label}, which does not converge", float("inf"))


def compare(dim: int) -> Iterator[Figure]:
    A = operator(dim, 0.0)
    x, b = A.createVecs()
    b.setRandom()
    sweeps = (AuxiliarySpace(A, [], smoother=s).as_pc(A) for s in (PointSmoother(A, to_scipy(A)), None))
    yield over("PointSmoother over MatSOR", *(partial(pc.apply, b, x) for pc in sweeps), repeats=50)
    cycles = (partial(solve, A, "cg", build) for build in (SmoothedAggregation, algebraic_multigrid))
    yield over("SmoothedAggregation over GAMG", *cycles)
    plain = partial(create_pc, prefix="plain_", defaults={"pc_type": "gamg", "pc_gamg_agg_nsmooths": 0})
    for peclet in (0.1, 1.0, 3.0):  # much more would need stabilisation
        ours = partial(solve, A := operator(dim, 2 * peclet * SIZES[dim]), "fgmres", PairwiseMultigrid)
        for name, build in (("GAMG", algebraic_multigrid), ("unsmoothed GAMG", plain)):
            label = f"PairwiseMultigrid at cell Peclet number {peclet:g} over {name}"
            yield over(label, ours, partial(solve, A, "fgmres", build), repeats=1)


def figures(dim: int) -> list[Figure]:
    return list(compare(dim))


if __name__ == "__main__":
    for dim in SIZES:
        report(f"{dim}D: a sweep each way, or set-up and a solve to 1e-8", [], call(partial(figures, dim)))

"""Fixed-point iteration with Anderson's acceleration."""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from solvers.core.errors import ConvergenceError
from solvers.core.options import default_options
from solvers.core.report import Control, SolverReport

type Array = NDArray[np.float64]


class Mixer:
    """Anderson's acceleration step by step, for a loop that has its own stopping rule. Collective."""

    def __init__(self, comm: MPI.Intracomm, depth: int = 10) -> None:
        self._comm = comm
        self._past: deque[tuple[Array, Array]] = deque(maxlen=depth + 1)

    def __call__(self, x: Array, update: Array, weights: Array) -> Array:
        """The next iterate: the mix of all ``x + update`` whose weighted update is shortest."""
        self._past.append((x + update, update))
        targets, updates = (np.diff(column, axis=0).T for column in zip(*self._past, strict=True))
        # Each rank's triangular factor stands for its rows in the least squares problem.
        rows = np.column_stack([updates, update]) * weights[:, None]
        factors = self._comm.allreduce(_triangle(rows), op=_triangle)
        lengths = np.linalg.norm(factors[:, :-1], axis=0) + np.finfo(float).tiny
        mix = np.linalg.lstsq(factors[:, :-1] / lengths, factors[:, -1], rcond=1e-8)[0] / lengths
        return x + update - targets @ self._comm.bcast(mix)


def _triangle(*rows: Array) -> Array:
    return np.linalg.qr(np.vstack(rows), mode="r")


def solve_fixed_point(
    update: Callable[[Array], Array],
    start: Array,
    comm: MPI.Intracomm,
    *,
    name: str,
    control: Control,
    prefix: str = "fixed_point_",
    size: float | None = None,
    patience: int | None = None,
) -> tuple[Array, SolverReport]:
    """Accelerate ``x += update(x)`` until the update is ``control.rtol`` times as long as ``start``.

    A ``size`` takes the place of that length. Collective: the arrays hold a rank's own values.
    Raises ``ConvergenceError``, at once if the least update has not halved in ``patience`` steps.
    """
    x = PETSc.Vec().createWithArray(start.copy(), comm=comm)
    scale = size or x.norm() or 1.0
    history: list[float] = []

    def residual(_: PETSc.SNES, state: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = -update(state.array_r)

    def record(_: PETSc.SNES, iteration: int, norm: float) -> None:
        history.append(norm / scale)
        if control.monitor:
            control.monitor(iteration, history[-1])
        if patience and iteration > patience and min(history[-patience:]) > 0.5 * min(history[:-patience]):
            raise ConvergenceError(
                f"The nonlinear iteration stalls at a relative change of {min(history):.1e}, and the "
                f"tolerance is {control.rtol:.0e}. Refine the mesh at fronts, or loosen --rtol.",
                SolverReport(name=name, converged=False, iterations=iteration, residual=history[-1]),
                "stalled",
            )

    snes = PETSc.SNES().create(comm)
    snes.setOptionsPrefix(prefix)
    snes.setFunction(residual, x.duplicate())
    snes.setMonitor(record)
    snes.setTolerances(rtol=0.0, atol=control.rtol * scale, stol=0.0, max_it=control.max_iterations)
    with default_options(prefix, {"snes_type": "anderson", "snes_anderson_m": 10, "snes_max_funcs": 2**30}):
        snes.setFromOptions()
    try:
        snes.solve(None, x)
    except PETSc.Error as error:  # PETSc wraps what a callback raises
        raise error.__cause__ or error from None
    report = SolverReport(
        name=name,
        converged=bool(history) and history[-1] <= control.rtol,  # the user's options may stop it sooner
        iterations=snes.getIterationNumber(),
        residual=snes.getFunctionNorm() / scale,
        history=tuple(history),
    )
    snes.destroy()
    if not report.converged:
        raise ConvergenceError(
            f"The nonlinear iteration did not converge in {report.iterations} steps (relative change "
            f"{report.residual:.1e}, tolerance {control.rtol:.0e}). Raise --max-iterations or loosen --rtol.",
            report,
        )
    return x.array_r.copy(), report

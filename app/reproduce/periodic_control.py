"""Krendl, Simoncini and Zulehner, preconditioners for time-periodic optimal control (Simoncini's slides)."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure as Canvas

from app.case import load_case
from app.reproduce.study import Entry, Figure, Study, Table, Value
from problems.periodic_control.experiment import Experiment

OMEGAS = (0.0, 1.0, 1e2, 1e6, 1e8)
NUS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)

_WIDE_OMEGAS = (1e-2, 1.0, 1e2, 1e4, 1e6, 1e8)
_WIDE_NUS = (1e-8, 1e-6, 1e-4, 1e-2, 1.0, 1e2, 1e4, 1e6)
_STOKES_WIDE = (
    (58, 58, 61, 48, 32, 22, 20, 20),
    (58, 58, 61, 48, 36, 32, 32, 32),
    (58, 57, 66, 62, 62, 62, 62, 62),
    (48, 56, 60, 60, 60, 60, 60, 60),
    (30, 30, 30, 30, 30, 30, 30, 30),
    (16, 16, 16, 16, 16, 16, 16, 16),
)
_HEAT_MINRES = (
    (15, 27, 29, 30, 28, 18, 12),
    (15, 27, 29, 30, 28, 18, 14),
    (15, 27, 29, 32, 36, 30, 28),
    (13, 15, 16, 16, 16, 16, 16),
    (8, 8, 8, 8, 8, 8, 8),
)
_HEAT_GMRES = (
    (16, 32, 42, 32, 17, 9, 6),
    (16, 32, 42, 32, 17, 9, 6),
    (16, 32, 42, 32, 16, 8, 5),
    (12, 7, 4, 3, 3, 2, 2),
    (3, 3, 2, 2, 2, 2, 1),
)
_STOKES_MINRES = (
    (31, 52, 62, 60, 62, 48, 32),
    (31, 52, 62, 60, 62, 48, 36),
    (31, 52, 62, 60, 68, 64, 62),
    (22, 32, 34, 34, 34, 34, 34),
    (16, 16, 16, 16, 16, 16, 16),
)
_STOKES_GMRES = (
    (16, 31, 38, 28, 13, 6, 4),
    (16, 31, 38, 28, 13, 6, 4),
    (16, 31, 38, 28, 13, 6, 4),
    (13, 7, 4, 3, 3, 2, 2),
    (4, 3, 2, 2, 2, 2, 2),
)
_METHODS = {
    "block_diagonal": "block diagonal MINRES",
    "indefinite": "indefinite GMRES",
    "auto": "PRESB GMRES",
}
_EQUATIONS = {"heat": "Heat", "stokes": "Stokes"}


def _experiment(case: str, comm: MPI.Intracomm, **keys: Any) -> Experiment:
    return Experiment(load_case("periodic_control", case, **keys), comm)


def _published_table(
    name: str,
    case: str,
    solver: str,
    published: Sequence[Sequence[int]],
    study: Study,
    *,
    omegas: Sequence[float] = OMEGAS,
    nus: Sequence[float] = NUS,
) -> Iterator[Table]:
    experiment = _experiment(case, study.comm, solver=solver, rtol=1e-12)
    kept = study.pick(quick=slice(None, None, 3), medium=slice(None), full=slice(None))
    columns = kept if case == "stokes" else slice(None)
    rows: list[list[Entry | Value]] = []
    for omega, counts in zip(omegas, published, strict=True):
        study.progress(f"{name}: omega = {omega:g}")
        pairs = zip(nus[columns], counts[columns], strict=True)
        rows.append([f"{omega:g}", *(Entry(experiment.iterations(omega, nu), count) for nu, count in pairs)])
    yield Table(
        name=name,
        title=f"{_EQUATIONS[case]}: iterations of {_METHODS[solver]}",
        columns=["omega \\ nu", *(f"{nu:g}" for nu in nus[columns])],
        rows=rows,
        note="Exact sub-solves, tolerance 1e-12. The slides give no target, so counts may differ by a few.",
    )


def spectra(study: Study) -> Iterator[Table | Figure]:
    """The extreme eigenvalues over the grid of parameters, from dense matrices."""
    sizes = study.pick(quick=(6, 2), medium=(10, 3), full=(14, 4))
    grid = list(itertools.product(OMEGAS, NUS))

    def eigenvalues(case: str, solver: str) -> list[np.ndarray]:
        study.progress(f"spectra: {case}, {solver}")
        experiment = _experiment(case, MPI.COMM_SELF, solver=solver, n=sizes[case == "stokes"])
        return [experiment.eigenvalues(omega, nu) for omega, nu in grid]

    def row(
        case: str, solver: str, part: str, values: np.ndarray, *bounds: float | None
    ) -> list[Entry | Value]:
        ends = (float(values.min()), float(values.max()))
        return [
            case,
            solver,
            part,
            *(Entry(end, bound, ".4f") for end, bound in zip(ends, bounds, strict=True)),
        ]

    heat, stokes = (np.concatenate(eigenvalues(case, "block_diagonal")) for case in _EQUATIONS)
    pattern = eigenvalues("heat", "indefinite")
    indefinite, simple = np.concatenate(pattern), np.concatenate(eigenvalues("heat", "simple_indefinite"))
    yield Table(
        name="spectra",
        title="Eigenvalues of the preconditioned systems, beside the slides' bounds",
        columns=["equation", "solver", "part", "least", "greatest"],
        rows=[
            row("heat", "block_diagonal", "modulus", abs(heat), 3**-0.5, 1.0),
            row("stokes", "block_diagonal", "modulus", abs(stokes), 0.306, (1 + 5**0.5) / 2),
            row("heat", "indefinite", "real", indefinite.real, 0.5, 1.0),
            row("heat", "indefinite", "imaginary", indefinite.imag, -1.0, 1.0),
            row("heat", "simple_indefinite", "modulus", abs(simple), None, None),
        ],
        note="Over every omega and nu of the tables, without the zero eigenvalues of constant pressures.",
    )

    def draw(canvas: Canvas) -> None:
        axes = canvas.subplots()
        for omega, nu in ((1.0, 1e-6), (1.0, 1e-2), (1e6, 1e-12)):
            values = pattern[grid.index((omega, nu))]
            axes.plot(values.real, values.imag, ".", label=f"omega = {omega:g}, nu = {nu:g}")
        axes.plot([0.5, 1, 1, 0.5, 0.5], [-1, -1, 1, 1, -1], "k--", linewidth=0.8, label="the slides' bound")
        axes.set(xlabel="real part", ylabel="imaginary part", xlim=(0.4, 1.45))
        axes.legend()

    yield Figure(
        name="spectral_pattern", title="Heat: eigenvalues with the indefinite preconditioner", draw=draw
    )


def staircase(study: Study) -> Iterator[Figure]:
    """MINRES stalls at every other step, since its spectrum is symmetric about zero."""
    study.progress("staircase")
    histories = {
        (case, solver): _experiment(case, study.comm, solver=solver, rtol=1e-12).report(1.0, 1e-2).history
        for case in _EQUATIONS
        for solver in ("block_diagonal", "indefinite")
    }

    def draw(canvas: Canvas) -> None:
        panels = dict(zip(_EQUATIONS, canvas.subplots(1, 2, sharey=True), strict=True))
        for (case, solver), history in histories.items():
            panels[case].semilogy(history, ".-", label=_METHODS[solver])
            panels[case].set(title=_EQUATIONS[case], xlabel="iteration")
            panels[case].locator_params(axis="x", integer=True)
        panels["heat"].set_ylabel("relative residual")
        panels["stokes"].legend()

    yield Figure(name="staircase", title="Convergence at omega = 1, nu = 0.01", draw=draw, inches=(9.0, 4.5))


def presb(study: Study) -> Iterator[Table]:
    """The default solver on the slides' grid, as the mesh is refined."""
    levels = study.pick(quick=1, medium=3, full=4)
    rows: list[list[Entry | Value]] = []
    for case, dim, n in (("heat", 2, 60), ("stokes", 2, 16), ("heat", 3, 8), ("stokes", 3, 3)):
        for level in range(levels):
            study.progress(f"presb: {case}, {dim}D, n = {n << level}")
            experiment = _experiment(case, study.comm, dim=dim, n=n << level)
            worst = [max(experiment.iterations(omega, nu) for omega in OMEGAS) for nu in NUS]
            rows.append([case, dim, n << level, experiment.unknowns, *worst])
    yield Table(
        name="presb",
        title="Iterations of the default solver, the most over omega",
        columns=["equation", "dim", "n", "unknowns", *(f"nu = {nu:g}" for nu in NUS)],
        rows=rows,
        note="PRESB with multigrid, tolerance 1e-8. It is not in the slides.",
    )


PARTS = {
    "stokes_wide": partial(
        _published_table,
        "stokes_wide",
        "stokes",
        "block_diagonal",
        _STOKES_WIDE,
        omegas=_WIDE_OMEGAS,
        nus=_WIDE_NUS,
    ),
    "heat_minres": partial(_published_table, "heat_minres", "heat", "block_diagonal", _HEAT_MINRES),
    "heat_gmres": partial(_published_table, "heat_gmres", "heat", "indefinite", _HEAT_GMRES),
    "stokes_minres": partial(_published_table, "stokes_minres", "stokes", "block_diagonal", _STOKES_MINRES),
    "stokes_gmres": partial(_published_table, "stokes_gmres", "stokes", "indefinite", _STOKES_GMRES),
    "spectra": spectra,
    "staircase": staircase,
    "presb": presb,
}

"""Mika, ten Eikelder, Schillinger and Hiemstra: hyper-power preconditioning of spline Stokes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from app.case import find_problem, load_case
from app.reproduce.study import Entry, Figure, Part, Study, Table, Value
from meshes.collective import on_root, while_others_sleep
from problems.toolkit.case.context import Context

if TYPE_CHECKING:
    import matplotlib.figure

    from solvers.papers.hyper_power.threads import Array

type Spectra = dict[str, Sequence[Array]]

_UPDATES = range(5)
_PENALTY = 15.0
_PENALTY_NOTE = f"The paper does not give its Nitsche penalty; {_PENALTY:g} is used here."

# Table 1 by (cells along a side, degree): the counts for 0 to 4 updates, and the relative times for 1 to 4.
TABLE_1 = {
    (8, 2): ((63, 36, 24, 17, 11), (0.61, 0.51, 0.56, 0.71)),
    (8, 4): ((59, 32, 21, 14, 9), (0.54, 0.39, 0.33, 0.32)),
    (8, 6): ((54, 29, 18, 12, 7), (0.54, 0.35, 0.26, 0.19)),
    (8, 8): ((56, 29, 19, 12, 7), (0.52, 0.35, 0.24, 0.16)),
    (16, 2): ((66, 36, 24, 16, 11), (0.58, 0.46, 0.43, 0.52)),
    (16, 4): ((56, 30, 20, 14, 9), (0.54, 0.38, 0.30, 0.25)),
    (16, 6): ((54, 28, 18, 12, 7), (0.52, 0.35, 0.24, 0.16)),
    (16, 8): ((54, 29, 19, 12, 7), (0.54, 0.36, 0.23, 0.15)),
    (32, 2): ((66, 36, 24, 16, 11), (0.57, 0.46, 0.43, 0.51)),
    (32, 4): ((56, 30, 20, 14, 9), (0.54, 0.38, 0.30, 0.25)),
    (32, 6): ((52, 28, 18, 12, 7), (0.54, 0.35, 0.25, 0.16)),
    (32, 8): ((54, 28, 18, 12, 7), (0.52, 0.34, 0.23, 0.14)),
    (64, 2): ((66, 34, 24, 16, 11), (0.53, 0.42, 0.37, 0.41)),
    (64, 4): ((56, 30, 20, 14, 9), (0.54, 0.37, 0.28, 0.21)),
    (64, 6): ((52, 28, 18, 12, 7), (0.54, 0.35, 0.24, 0.15)),
    (64, 8): ((53, 28, 18, 12, 7), (0.53, 0.34, 0.23, 0.14)),
}
# The ends of the spectra of Figure 4, as far as the text gives them.
_SMALLEST = (0.71, 0.8319, 0.9717, 0.9992, None)
_LARGEST = (1.41, None, None, None, None)
_SEQUENCES = {"exact": "(4.7) exact", "updated": "(4.5) updated", "initial": "(4.6) initial"}


def table1(study: Study) -> Iterator[Table]:
    """MINRES counts and times for the cavity, with the quadrature operator."""
    largest = study.pick(quick=16, medium=32, full=64)
    count_rows: list[list[Entry | Value]] = []
    time_rows: list[list[Entry | Value]] = []
    for (n, degree), (counts, times) in TABLE_1.items():
        if n <= largest:
            iterations, seconds = zip(*(_run(study, n, degree, k) for k in _UPDATES), strict=True)
            count_rows.append([f"{n}^3", degree, *map(Entry, iterations, counts)])
            relative = (value / seconds[0] for value in seconds[1:])
            time_rows.append([f"{n}^3", degree, *map(partial(Entry, format=".2f"), relative, times)])
    yield Table(
        name="table1_iterations",
        title="Table 1: MINRES iterations with k updates",
        columns=["cells", "degree", *(f"k = {k}" for k in _UPDATES)],
        rows=count_rows,
        note=_PENALTY_NOTE,
    )
    yield Table(
        name="table1_times",
        title="Table 1: time of the iteration with k updates, over that with none",
        columns=["cells", "degree", *(f"k = {k}" for k in _UPDATES[1:])],
        rows=time_rows,
        note="These are wall times: run nothing else meanwhile.",
    )


def figure4(study: Study) -> Iterator[Table | Figure]:
    """The spectra of the preconditioned velocity block."""
    from problems.spline_stokes.spectra import velocity_spectra

    study.progress("spectra of the velocity block")
    spectra = on_root(study.comm, lambda: velocity_spectra(_small_case(), _UPDATES[-1]))
    yield Table(
        name="figure4",
        title="Figure 4: eigenvalues of V_k A on 2^3 cells of degree 4",
        columns=["k", "smallest", "largest", "condition"],
        rows=[
            [
                k,
                Entry(low, _SMALLEST[k], ".4f"),
                Entry(high, _LARGEST[k], ".4f"),
                Entry(high / low, format=".3f"),
            ]
            for k, (low, high) in enumerate((float(values[0]), float(values[-1])) for values in spectra)
        ],
        note=_PENALTY_NOTE,
    )
    yield Figure(name="figure4", title="Figure 4: spectra of V_k A", draw=partial(_draw, {"(4.4)": spectra}))


def figure5(study: Study) -> Iterator[Table | Figure]:
    """The spectra of the preconditioned Schur complement, for the three velocity solves inside the update."""
    from problems.spline_stokes.spectra import pressure_spectra

    spectra: Spectra = {}
    for approximation, label in _SEQUENCES.items():
        study.progress(f"spectra of the sequence {label}")
        case = _small_case(schur_approximation=approximation)
        spectra[label] = on_root(study.comm, partial(pressure_spectra, case, _UPDATES[-1]))
    yield Table(
        name="figure5",
        title="Figure 5: condition number of Q_k S on 2^3 cells of degree 4",
        columns=["k", *spectra],
        rows=[
            [k, *(Entry(float(s[k][-1] / s[k][0]), format=".2f") for s in spectra.values())] for k in _UPDATES
        ],
        note="The zero eigenvalue of the constant pressure is left out.",
    )
    yield Figure(
        name="figure5", title="Figure 5: spectra of Q_k S", draw=partial(_draw, spectra), inches=(12, 4.5)
    )


def _run(study: Study, n: int, degree: int, updates: int) -> tuple[int, float]:
    study.progress(f"{n}^3 cells, degree {degree}, {updates} updates")
    keys = {"n": n, "degree": degree, "updates": updates, "operator": "quadrature", "penalty": _PENALTY}

    def run() -> tuple[int, float]:
        context = Context(comm=MPI.COMM_SELF)
        result = find_problem("spline_stokes").solve(load_case("spline_stokes", "cavity", **keys), context)
        return result.solver.iterations, context.seconds["solve"]

    return while_others_sleep(study.comm, run)


def _small_case(**keys: Any) -> Any:
    return load_case("spline_stokes", "cavity", n=2, degree=4, penalty=_PENALTY, **keys)


def _draw(spectra: Spectra, figure: matplotlib.figure.Figure) -> None:
    panels = figure.subplots(1, len(spectra), sharey=True, squeeze=False)[0]
    for axes, (label, sequence) in zip(panels, spectra.items(), strict=True):
        for k, values in enumerate(sequence):
            axes.plot(values, ".", markersize=3, label=f"k = {k}, condition {values[-1] / values[0]:.2f}")
        axes.set(title=f"Sequence {label}", xlabel="index")
        axes.legend(markerscale=3)
    panels[0].set_ylabel("eigenvalue")


PARTS: dict[str, Part] = {"table1": table1, "figure4": figure4, "figure5": figure5}

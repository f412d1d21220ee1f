"""Budisa, Hu, Kuchta, Mardal and Zikatanov: rational approximation on the Darcy-Stokes interface."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

from app.case import load_case
from app.reproduce.study import Entry, Figure, Part, Study, Table
from problems.toolkit.case.context import Context

if TYPE_CHECKING:
    import matplotlib.figure

type Curves = Mapping[str, Sequence[tuple[float, Any]]]

_DEGREES = (1, 2, 3)
_TIGHT = 1e-8  # relative, in place of the paper's absolute 1e-12
_SAMPLES = 2**12


def figure1(study: Study) -> Iterator[Table | Figure]:
    """Convergence of a manufactured solution with K = 2, mu = 3 and alpha = 1/2."""
    import numpy as np

    sizes = study.pick(quick=(4, 8, 16), medium=(4, 8, 16, 32, 64), full=(2, 4, 8, 16, 32, 64, 128))
    panels: dict[str, Curves] = {}
    rows = []
    for k in _DEGREES:
        keys: dict[str, Any] = _as_published(k) | {"solver": "direct", "rtol": 1e-12}
        runs = [study.solve("darcy_stokes", "manufactured", n=n, **keys).quantities["errors"] for n in sizes]
        panels[f"k = {k}"] = {
            name: [(1 / n, errors[name]) for n, errors in zip(sizes, runs, strict=True)] for name in runs[0]
        }
        orders = (float(np.log2(runs[-2][name] / runs[-1][name])) for name in runs[0])
        rows.append([Entry(k), *(Entry(order, k, ".2f") for order in orders)])
    title = "Figure 1: convergence in the four norms"
    note = (
        "Orders between the two finest meshes. The paper does not give its solution; ours is 'manufactured'."
    )
    yield Table(name="figure1", title=title, columns=["k", *runs[0]], rows=rows, note=note)
    yield _figure("figure1", title, panels, "h", "error", logarithmic=True)


def figure2(study: Study) -> Iterator[Table | Figure]:
    """The poles that AAA takes for 1 / (a x^s + b x^t) on (0, 1], at the paper's tolerance."""
    import numpy as np

    from solvers.papers.rational_approximation.rational import aaa_poles

    exponents = np.linspace(-1, 1, study.pick(quick=4, medium=6, full=11))
    every = [1e-9, 1e-6, 1e-3, 1.0], [1e-10, 1e-6, 1e-2, 1e2]
    first, second = study.pick(quick=([1e-6, 1.0], [1e-6, 1e2]), medium=every, full=every)
    x = np.arange(1, _SAMPLES + 1) / _SAMPLES
    counts, rows = {}, []
    for a, b in product(first, second):
        study.progress(f"AAA for a = {a:g}, b = {b:g}")
        found = [aaa_poles(x, 1 / (a * x**s + b * x**t), 1e-12) for s, t in product(exponents, repeat=2)]
        counts[a, b] = np.reshape([poles.size for poles in found], (exponents.size,) * 2)
        others = sum(bool((np.abs(poles + np.abs(poles)) > 1e-8 * np.abs(poles)).any()) for poles in found)
        rows.append(
            [Entry(a), Entry(b), Entry(int(counts[a, b].max()), "<= 22"), Entry(f"{others} of {len(found)}")]
        )

    def draw(figure: matplotlib.figure.Figure) -> None:
        panels = figure.subplots(len(first), len(second), sharex=True, sharey=True)
        most = max(grid.max() for grid in counts.values())
        for axes, ((a, b), grid) in zip(panels.flat, counts.items(), strict=True):
            cells = axes.pcolormesh(exponents, exponents, grid, vmin=0, vmax=most)
            axes.set(title=f"a = {a:g}, b = {b:g}", xlabel="t", ylabel="s")
            axes.label_outer()
        figure.colorbar(cells, ax=panels, label="poles")

    title = "Figure 2: poles of AAA for 1 / (a x^s + b x^t)"
    yield Table(
        name="figure2",
        title=title,
        columns=["a", "b", "most poles", "exponents with a pole off the negative axis"],
        rows=rows,
        note=f"On {_SAMPLES} evenly spaced points, to 1e-12 of the largest value.",
    )
    yield Figure(name="figure2", title=title, draw=draw, inches=(2.5 * len(second) + 2, 2.5 * len(first) + 1))


def figure3(study: Study) -> Iterator[Table | Figure]:
    """MINRES counts over the mesh size, the degree, K and mu."""
    sizes = study.pick(quick=(8, 16), medium=(8, 16, 32), full=(8, 16, 32, 64, 128))
    viscosities = study.pick(quick=(1.0,), medium=(1e-6, 1e2), full=(1e-6, 1e-4, 1e-2, 1.0, 1e2))
    cases = list(product(_DEGREES, (1.0, 1e-2, 1e-4, 1e-6), viscosities))
    counts = [[_count(study, k, n=n, K=K, mu=mu, rational_tol=_TIGHT) for n in sizes] for k, K, mu in cases]
    title = "Figure 3: MINRES iterations to 1e-10"
    yield Table(
        name="figure3",
        title=title,
        columns=["k", "K", "mu", *(f"n = {n}" for n in sizes)],
        rows=[[*case, *row] for case, row in zip(cases, counts, strict=True)],
        note="The paper reports 30 to 100, for a load that it does not give.",
    )
    panels: dict[str, dict[str, list[tuple[float, Any]]]] = {f"k = {k}": {} for k in _DEGREES}
    for (k, K, _), row in zip(cases, counts, strict=True):
        panels[f"k = {k}"].setdefault(f"K = {K:g}", []).extend(
            [*zip(sizes, row, strict=True), (sizes[-1], None)]
        )
    yield _figure("figure3", f"{title}, one line for each mu", panels, "n", "iterations")


def figure4(study: Study) -> Iterator[Table | Figure]:
    """MINRES counts over the tolerance of the rational approximation."""
    n = study.pick(quick=16, medium=32, full=64)
    viscosities = study.pick(quick=(1.0,), medium=(1e-6, 1.0, 1e2), full=(1e-6, 1e-4, 1e-2, 1.0, 1e2))
    tolerances, cases = (0.5, 1e-1, 1e-2, 1e-4, _TIGHT), list(product((1.0, 1e-6), viscosities))
    counts = [[_count(study, 1, n=n, K=K, mu=mu, rational_tol=tol) for tol in tolerances] for K, mu in cases]
    title = f"Figure 4: MINRES iterations by the approximation's tolerance, k = 1, n = {n}"
    yield Table(
        name="figure4",
        title=title,
        columns=["K", "mu", *(f"{tol:g}" for tol in tolerances)],
        rows=[[*case, *row] for case, row in zip(cases, counts, strict=True)],
        note="The paper's tolerance is absolute, and needs 1e-4 at K = 1e-6. This one is relative.",
    )
    panels: dict[str, dict[str, list[tuple[float, Any]]]] = {}
    for (K, mu), row in zip(cases, counts, strict=True):
        panels.setdefault(f"K = {K:g}", {})[f"mu = {mu:g}"] = list(zip(tolerances, row, strict=True))
    yield _figure("figure4", title, panels, "tolerance", "iterations")


def figure5(study: Study) -> Iterator[Table | Figure]:
    """The poles and the set-up time of the approximation, and the time of the iteration."""
    sizes = study.pick(quick=(8, 16, 32), medium=(8, 16, 32, 64, 128), full=(8, 16, 32, 64, 128, 256))
    tolerances = (1e-1, 1e-4, _TIGHT)
    poles: dict[str, list[tuple[float, Any]]] = {f"tolerance {tol:g}": [] for tol in tolerances}
    seconds: dict[str, list[tuple[float, Any]]] = {label: [] for label in (*poles, "MINRES")}
    rows = []
    for n in sizes:
        keys: dict[str, Any] = _as_published(1) | {"n": n, "K": 1e-6}
        context = Context(comm=study.comm)
        unknowns = study.solve("darcy_stokes", context=context, **keys).unknowns
        seconds["MINRES"].append((unknowns, context.seconds["solve"]))
        row = [Entry(n), Entry(unknowns), Entry(context.seconds["solve"])]
        for label, tol in zip(poles, tolerances, strict=True):
            count, elapsed = _interface_set_up(study, keys | {"rational_tol": tol})
            poles[label].append((unknowns, count))
            seconds[label].append((unknowns, elapsed))
            row += [Entry(count), Entry(elapsed, "< 0.1")]
        rows.append(row)
    title = "Figure 5: cost of the approximation and of the iteration, k = 1, K = 1e-6"
    yield Table(
        name="figure5",
        title=title,
        columns=[
            "n",
            "unknowns",
            "MINRES s",
            *(f"{what} at {tol:g}" for tol in tolerances for what in ("poles", "s")),
        ],
        rows=rows,
        note="Our set-up includes a factorisation for each pole. Times are by the wall clock.",
    )
    yield _figure("figure5", title, {"poles": poles, "seconds": seconds}, "unknowns", "", logarithmic=True)


def _as_published(degree: int) -> dict[str, Any]:
    return {
        "structured": True,
        "degree": degree,
        "penalty": 20 * degree,
        "solver": "block_diagonal",
        "rtol": 1e-10,
    }


def _count(study: Study, degree: int, **keys: Any) -> int | str:
    return study.iterations("darcy_stokes", **_as_published(degree), **keys)


def _interface_set_up(study: Study, keys: Mapping[str, Any]) -> tuple[int, float]:
    """The number of poles in the interface block, and the seconds to build it."""
    from problems.darcy_stokes.model import Model
    from problems.darcy_stokes.solving.interface_norm import interface_inverse
    from problems.toolkit.fem.domain import load_domain

    settings: Any = load_case("darcy_stokes", None, **keys)
    context = Context(comm=study.comm)
    model = Model(load_domain(settings, context), settings, context)
    start = time.perf_counter()
    inverse = interface_inverse(model.spaces, model.medium, model.mu, settings.rational_tol)
    return inverse.getPythonContext().fractions.poles.size, time.perf_counter() - start


def _figure(
    name: str, title: str, panels: Mapping[str, Curves], x: str, y: str, *, logarithmic: bool = False
) -> Figure:
    draw = partial(_draw, panels, {"xlabel": x, "ylabel": y, "yscale": "log" if logarithmic else "linear"})
    return Figure(name=name, title=title, draw=draw, inches=(4.2 * len(panels), 4.2))


def _draw(panels: Mapping[str, Curves], style: Mapping[str, str], figure: matplotlib.figure.Figure) -> None:
    """One panel for each set of curves. A value that is not a number breaks its line."""
    for axes, (title, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for label, points in curves.items():
            values = [y if isinstance(y, int | float) else float("nan") for _, y in points]
            axes.plot([x for x, _ in points], values, "o-", markersize=4, label=label)
        axes.set(title=title, xscale="log", **style)
        ticks = sorted({x for points in curves.values() for x, _ in points})
        axes.set_xticks(ticks, [f"{x:.3g}" if x < 1 else f"{x:,.0f}" for x in ticks], fontsize="small")
        axes.tick_params(which="minor", bottom=False, labelbottom=False)
        if style["yscale"] == "linear":
            axes.set_ylim(bottom=0)
        axes.legend(fontsize="small")


PARTS: dict[str, Part] = {
    "figure1": figure1,
    "figure2": figure2,
    "figure3": figure3,
    "figure4": figure4,
    "figure5": figure5,
}

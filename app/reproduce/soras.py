"""Bonazzoli, Claeys, Nataf and Tournier: How does the partition of unity influence SORAS preconditioner?"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from app.case import load_case
from app.reproduce.study import Entry, Figure, Part, Study, Table, Value

if TYPE_CHECKING:
    import matplotlib.figure
    from scipy.sparse.linalg import LinearOperator

    from problems.transport.settings import CaseSettings

type _Row = list[Entry | Value]

_COEFFICIENTS = ((1.0, 1.0), (1.0, 0.001), (0.001, 1.0), (0.001, 0.001))  # c0 and nu, row by row
_OVERLAPS = (2, 4, 6, 8)
_STRIPS = (2, 4, 8, 16, 32, 64)
_UNITIES = ("pu1", "pu2")
_SORAS: dict[str, Any] = {"solver": "soras", "rtol": 1e-6}

# The published counts: for each row of coefficients, those of PU1 and those of PU2.
_BY_OVERLAP = {
    1: ("rotating", "a = 2 pi (0.1 - y, x - 0.5)", (
        ((21, 20, 20, 19), (21, 17, 15, 14)),
        ((14, 13, 12, 12), (14, 11, 11, 10)),
        ((21, 20, 20, 19), (21, 18, 15, 14)),
        ((15, 14, 13, 13), (15, 12, 11, 11)),
    )),
    2: ("contracting", "a = (-x, -y)", (
        ((21, 21, 20, 20), (21, 19, 17, 15)),
        ((16, 16, 16, 16), (16, 14, 13, 13)),
        ((22, 22, 22, 21), (22, 19, 17, 16)),
        ((17, 16, 16, 16), (17, 15, 14, 13)),
    )),
    3: ("horizontal", "a = (1, 0), with SUPG", (
        ((20, 20, 20, 20), (20, 18, 16, 15)),
        ((11, 11, 11, 11), (11, 12, 12, 12)),
        ((20, 20, 20, 20), (20, 18, 16, 15)),
        ((12, 12, 12, 12), (12, 12, 13, 12)),
    )),
}  # fmt: skip
_BY_STRIPS = (
    ((18, 23, 28, 35, 36, 36), (15, 20, 24, 28, 29, 29)),
    ((8, 10, 16, 23, 37, 63), (8, 12, 16, 24, 37, 61)),
    ((18, 23, 29, 35, 36, 36), (15, 20, 25, 29, 29, 29)),
    ((8, 10, 16, 24, 40, 71), (8, 12, 17, 25, 40, 71)),
)
_LEAST_EIGENVALUE = 0.5
_GREATEST_EIGENVALUES = {"pu1": (11.25, 10.61, 10.07, 9.60), "pu2": (11.25, 5.98, 4.01, 3.02)}


def overlap_table(study: Study, number: int) -> Iterator[Table]:
    case, velocity, published = _BY_OVERLAP[number]

    def count(overlap: int, **keys: Any) -> int | str:
        return study.iterations("transport", case, subdomains=5, overlap=overlap, **keys, **_SORAS)

    yield Table(
        name=f"table{number}",
        title=f"Table {number}. GMRES iterations on 5 strips for {velocity}",
        columns=["c0", "nu", "partition", *(f"overlap {overlap}h" for overlap in _OVERLAPS)],
        rows=list(_rows_by_unity(count, _OVERLAPS, published)),
    )


def weak_scaling(study: Study) -> Iterator[Table]:
    strips = _STRIPS[: study.pick(quick=3, medium=6, full=6)]
    yield Table(
        name="table4",
        title="Table 4. GMRES iterations on N square strips for a = (1, 0), overlap 4h",
        columns=["c0", "nu", "partition", *(f"N = {n}" for n in strips)],
        rows=list(_rows_by_unity(partial(_on_strips, study), strips, _BY_STRIPS)),
        note="The initial guess is random, so a count may differ by one from the paper's."
        + (" --size medium goes on to N = 64." if strips != _STRIPS else ""),
    )


def coarse_space(study: Study) -> Iterator[Table]:
    strips = study.pick(quick=(4,), medium=(4, 16, 64), full=_STRIPS)
    rows: list[_Row] = []
    for shape in ("strips", "graph"):
        for (c0, nu), (_, counts) in zip(_COEFFICIENTS, _BY_STRIPS, strict=True):
            count = partial(_on_strips, study, c0=c0, nu=nu, coarse=True, decomposition=shape)
            published = dict(zip(_STRIPS, counts, strict=True)) if shape == "strips" else {}
            rows.append([c0, nu, shape, *(Entry(count(n), published.get(n)) for n in strips)])
    yield Table(
        name="coarse",
        title="Table 4 with PU2 and a coarse space, beside the paper's counts on one level",
        columns=["c0", "nu", "subdomains", *(f"N = {n}" for n in strips)],
        rows=rows,
    )


def eigenvalues(study: Study) -> Iterator[Table]:
    from problems.transport.spectrum import extreme_eigenvalues

    rows: list[_Row] = []
    for unity in _UNITIES:
        operators = (_operator(study, "rotating", unity, overlap, velocity=[0, 0]) for overlap in _OVERLAPS)
        least, greatest = zip(*map(extreme_eigenvalues, operators), strict=True)
        pairs = zip(greatest, _GREATEST_EIGENVALUES[unity], strict=True)
        rows.append(["least", unity.upper(), *(Entry(ours, _LEAST_EIGENVALUE, ".2f") for ours in least)])
        rows.append(["greatest", unity.upper(), *(Entry(ours, theirs, ".2f") for ours, theirs in pairs)])
    yield Table(
        name="table5",
        title="Table 5. Eigenvalues of the preconditioned operator on 2 strips for a = 0, c0 = nu = 1",
        columns=["eigenvalue", "partition", *(f"overlap {overlap}h" for overlap in _OVERLAPS)],
        rows=rows,
    )


def numerical_ranges(study: Study) -> Iterator[Figure]:
    from problems.transport.spectrum import numerical_range

    angles = study.pick(quick=13, medium=33, full=65)
    contours = {
        (unity, overlap): numerical_range(
            _operator(study, "contracting", unity, overlap, c0=0.001, nu=0.001), angles
        )
        for unity in _UNITIES
        for overlap in _OVERLAPS
    }

    def draw(figure: matplotlib.figure.Figure) -> None:
        for unity, axes in zip(_UNITIES, figure.subplots(1, 2, sharex=True, sharey=True), strict=True):
            for overlap in _OVERLAPS:
                contour = contours[unity, overlap]
                axes.plot(contour.real, contour.imag, label=f"overlap {overlap}h")
            axes.set(title=unity.upper(), xlabel="real part", ylabel="imaginary part", aspect="equal")
            axes.label_outer()
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(_OVERLAPS))

    title = "Figure 2. Numerical range of the preconditioned operator for a = (-x, -y), c0 = nu = 0.001"
    yield Figure(name="figure2", title=title, draw=draw, inches=(9.0, 4.5))


def _rows_by_unity(
    count: Callable[..., int | str], columns: Sequence[int], published: Sequence[Sequence[Sequence[int]]]
) -> Iterator[_Row]:
    """A row for each pair of coefficients and each partition of unity, as the paper arranges them."""
    for (c0, nu), pair in zip(_COEFFICIENTS, published, strict=True):
        for unity, theirs in zip(_UNITIES, pair, strict=True):
            ours = [count(column, c0=c0, nu=nu, partition=unity) for column in columns]
            yield [c0, nu, unity.upper(), *map(Entry, ours, theirs)]


def _on_strips(study: Study, strips: int, **keys: Any) -> int | str:
    keys |= {"size": [0.2 * strips, 0.2], "parameters.x0": 0.1, "initial_guess": "random", **_SORAS}
    return study.iterations("transport", "horizontal", subdomains=strips, overlap=4, **keys)


def _operator(study: Study, case: str, unity: str, overlap: int, **keys: Any) -> LinearOperator:
    from problems.transport.spectrum import preconditioned_operator

    study.progress(f"spectrum of {case}, {unity}, overlap {overlap}")
    keys |= {"size": [0.4, 0.2], "n": 40, "subdomains": 2, "partition": unity, "overlap": overlap, **_SORAS}
    return preconditioned_operator(cast("CaseSettings", load_case("transport", case, **keys)))


PARTS: dict[str, Part] = {
    **{f"table{number}": partial(overlap_table, number=number) for number in _BY_OVERLAP},
    "table4": weak_scaling,
    "table5": eigenvalues,
    "figure2": numerical_ranges,
    "coarse": coarse_space,
}

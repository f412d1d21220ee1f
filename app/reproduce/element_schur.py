"""Rees and Wathen, An element-based preconditioner for mixed finite element problems."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from app.reproduce.element_schur_figures import figure3, figure4
from app.reproduce.study import Entry, Study, Table, Value
from problems.toolkit.case.context import Context
from solvers.core.errors import ConvergenceError

TAKES_MAX_UNKNOWNS = True

_SOLVERS = ("dual", "primal", "natural")
_NEWTON = "Newton steps / mean GMRES iterations. A step is a Jacobian, and the last may serve two solves."
_SECONDS = "Seconds are for assembly, set-up and solve; the paper's are from another machine."

# Each row holds the cells per unit length, then the paper's unknowns, iterations and seconds.
type Row = tuple[int, int, Sequence[Value], Sequence[float | None]]

_TABLE2: list[Row] = [
    (16, 2_467, (45, 40, 38), (0.2, 0.2, 0.2)),
    (32, 9_539, (43, 42, 41), (0.4, 0.3, 0.3)),
    (64, 37_507, (45, 45, 41), (0.8, 1.1, 0.7)),
    (128, 148_739, (50, 45, 43), (3.0, 5.6, 3.6)),
    (256, 592_387, (52, 48, 51), (12.1, 18.3, 13.0)),
    (512, 2_364_419, (58, 45, 55), (53.8, 56.4, 60.2)),
    (1024, 9_447_427, (50, 51, 53), (197.9, 239.0, 209.3)),
]
_TABLE3: list[Row] = [
    (2, 402, (45, 52, 41), (0.2, 0.2, 0.2)),
    (4, 2_312, (60, 56, 54), (0.3, 0.3, 0.2)),
    (8, 15_468, (69, 62, 61), (1.8, 2.5, 1.8)),
    (16, 112_724, (75, 65, 66), (20.5, 27.3, 18.1)),
    (32, 859_812, (83, 69, 68), (219.2, 279.6, 186.1)),
]
_TABLE4: list[Row] = [
    (32, 4_225, (33, 33, 33), (0.4, 0.4, 0.4)),
    (64, 16_641, (30, 30, 30), (0.6, 0.7, 0.6)),
    (128, 66_049, (33, 33, 33), (1.8, 2.9, 1.9)),
    (256, 263_169, (33, 33, 33), (6.6, 9.4, 8.4)),
    (512, 1_050_625, (33, 33, 33), (27.4, 31.0, 30.2)),
    (1024, 4_198_401, (34, 35, 34), (113.9, 116.3, 121.9)),
    (2048, 16_785_409, (35, 40, 35), (596.9, 638.3, 590.8)),
]
_MAXWELL_3D: list[Row] = [
    (n, (2 * n + 1) ** 3, (None,) * 3, (None,) * 3) for n in (4, 8, 16, 32, 48, 64)
]  # fmt: skip
_TABLE5: list[Row] = [
    (16, 2_467, ("2/24.0", "2/34.5", "4/59.8", "4/99.5"), (0.3, 0.4, 0.7, 1.0)),
    (32, 9_539, ("2/26.0", "2/36.0", "4/63.2", "4/104.5"), (0.5, 0.6, 1.6, 2.6)),
    (64, 37_507, ("2/27.0", "2/38.5", "4/65.0", "4/103.0"), (2.1, 4.0, 8.8, 14.1)),
    (128, 148_739, ("2/27.5", "2/39.0", "4/68.2", "4/99.2"), (7.5, 14.0, 33.7, 49.7)),
    (256, 592_387, ("2/28.0", "2/40.5", "4/73.8", "4/99.5"), (26.6, 39.5, 128.1, 173.0)),
    (512, 2_364_419, ("2/29.0", "3/33.3", "4/77.5", "4/107.5"), (108.2, 188.1, 520.6, 741.9)),
    (1024, 9_447_427, ("2/29.0", "2/41.5", "3/79.0", "3/103.3"), (439.9, 676.6, 1651.1, 2162.2)),
]
_TABLE6: list[Row] = [
    (2, 402, ("failed", "5/103.0"), (None, 3.0)),
    (4, 2_312, ("4/80.8", "4/219.2"), (1.7, 4.3)),
    (8, 15_468, ("4/63.8", "4/190.2"), (18.4, 51.2)),
    (16, 112_724, ("4/71.5", "4/216.2"), (170.7, 488.4)),
    (32, 859_812, ("4/82.5", "4/238.2"), (1810.9, 4986.4)),
]
_TABLE7: list[Row] = [
    (14, 24_498, ("3/79.3", "failed"), (7.1, None)),
    (23, 61_659, ("3/89.0", "failed"), (20.1, None)),
    (34, 133_092, ("3/87.3", "failed"), (39.2, None)),
    (48, 271_286, ("3/103.3", "failed"), (93.8, None)),
    (72, 599_892, ("3/117.3", "failed"), (234.4, None)),
    (146, 2_455_263, ("3/119.0", "failed"), (972.5, None)),
]


def table2(study: Study) -> Iterator[Table]:
    """Stokes flow in the leaky cavity, 2D."""
    title = "Table 2: leaky cavity in 2D, Re = 1000"
    yield from _compare(study, "table2", title, _TABLE2, "stokes", _solvers(blocks="multilevel"))
    exact = _solvers(blocks="exact")
    yield from _compare(study, "table2_exact", f"{title}, exact blocks", _TABLE2[:5], "stokes", exact)


def table3(study: Study) -> Iterator[Table]:
    """Stokes flow in the leaky cavity, 3D."""
    title = "Table 3: leaky cavity in 3D, Re = 1000"
    yield from _compare(study, "table3", title, _TABLE3, "stokes", _solvers(dim=3, blocks="multilevel"))
    exact = _solvers(dim=3, blocks="exact")
    yield from _compare(study, "table3_exact", f"{title}, exact blocks", _TABLE3[:4], "stokes", exact)


def table4(study: Study) -> Iterator[Table]:
    """The mixed Maxwell problem: as published, then with multilevel blocks in 2D and 3D."""
    title = "Table 4: mixed Maxwell problem, Rem = 100"
    paper = _solvers(blocks="exact", weight=1.0)
    yield from _compare(study, "table4", f"{title}, exact blocks, weight 1", _TABLE4, "maxwell", paper)
    yield from _compare(study, "table4_multilevel", f"{title}, multilevel", _TABLE4, "maxwell", _solvers())
    yield from _compare(
        study, "maxwell_3d", "Maxwell in 3D, multilevel", _MAXWELL_3D, "maxwell", _solvers(dim=3)
    )


def table5(study: Study) -> Iterator[Table]:
    """Navier-Stokes flow in the cavity, 2D."""
    columns = {f"{s}, Re = {Re}": keys for Re in (1, 100) for s, keys in _newton_solvers(Re=Re).items()}
    yield from _compare(study, "table5", "Table 5: cavity in 2D", _TABLE5, "navier_stokes", columns)


def table6(study: Study) -> Iterator[Table]:
    """Navier-Stokes flow in the cavity, 3D."""
    columns = _newton_solvers(dim=3, Re=100)
    yield from _compare(study, "table6", "Table 6: cavity in 3D, Re = 100", _TABLE6, "navier_stokes", columns)


def table7(study: Study) -> Iterator[Table]:
    """Navier-Stokes flow over the backward-facing step."""
    columns = _newton_solvers(case="step", Re=10)
    yield from _compare(study, "table7", "Table 7: step, Re = 10", _TABLE7, "navier_stokes", columns)


def _solvers(names: Sequence[str] = _SOLVERS, **keys: Any) -> dict[str, dict[str, Any]]:
    return {name: {"solver": name, **keys} for name in names}


def _newton_solvers(**keys: Any) -> dict[str, dict[str, Any]]:
    return _solvers(("dual", "pcd"), channel_correction=False, **keys)


def _compare(
    study: Study,
    name: str,
    title: str,
    rows: Sequence[Row],
    command: str,
    columns: Mapping[str, dict[str, Any]],
) -> Iterator[Table]:
    """The iterations and the seconds of each column's case, on the rows that the study has room for."""
    limit = study.max_unknowns or study.pick(quick=10_000, medium=150_000, full=20_000_000)
    counts, times = [], []
    for n, unknowns, iterations, seconds in [row for row in rows if row[1] <= limit] or rows[:1]:
        sizes, measured, took = zip(
            *(_run(study, command, n=n, **keys) for keys in columns.values()), strict=True
        )
        label = Entry(max(sizes) or None, unknowns if any(seconds) else None)
        counts.append([label, *map(Entry, measured, iterations)])
        times.append([label, *map(Entry, took, seconds)])
    note = _NEWTON if command == "navier_stokes" else "MINRES iterations."
    headers = ["unknowns", *columns]
    yield Table(name=name, title=title, columns=headers, rows=counts, note=note)
    yield Table(name=f"{name}_seconds", title=f"{title}: seconds", columns=headers, rows=times, note=_SECONDS)


def _run(study: Study, command: str, **keys: Any) -> tuple[int, Value, float | None]:
    """The unknowns, the iterations and the seconds of one case."""
    context = Context(comm=study.comm)
    try:
        result = study.solve(command, context=context, **keys)
    except ConvergenceError:
        return 0, "failed", None
    count: Value = result.solver.iterations
    if newton := result.quantities.get("newton"):
        count = f"{newton['steps']}/{result.solver.iterations / max(newton['steps'], 1):.1f}"
    return (
        result.unknowns,
        count,
        sum(context.seconds.get(stage, 0.0) for stage in ("assemble", "setup", "solve")),
    )


PARTS = {part.__name__: part for part in (table2, table3, table4, table5, table6, table7, figure3, figure4)}

"""The element Schur complements: their cost, and the solvers built on them against their baselines.

Run ``python -m benchmarks.element_schur [PART ...]`` on an idle machine. All parts take about four minutes.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

from benchmarks.harness import Figure, Measurement, measure, measure_case, report, speedup

type Outcome = tuple[list[Measurement], list[Figure]]


def building() -> Outcome:
    """Each complement against DOLFINx's assembly of the system's three blocks, allocation included."""
    runs, figures = [], []
    for case in (("stokes", 2, 128), ("stokes", 3, 12), ("navier_stokes", 3, 12), ("maxwell", 3, 24)):
        run = measure(f"{case[0]} {case[1]}D: system, complements", _build, *case)
        runs.append(run)
        figures += [
            Figure(f"{case[0]} {case[1]}D: {kind} complement / system", ratio)
            for kind, ratio in run.quantities.items()
        ]
    return runs, figures


def navier_stokes() -> Outcome:
    """The dual complement against pressure convection-diffusion, on the cavity at Re = 100.

    Only ``dual`` has the channel correction by default, so each also runs with the other's setting.
    """
    runs, figures = [], []
    for dim, n in ((2, 128), (3, 16)):
        dual, pcd = _contest("navier_stokes", ("dual", "pcd"), dim, n, repeats=2)
        plain, corrected = (
            measure_case(
                f"navier_stokes {dim}D {s}, correction {'on' if on else 'off'}",
                "navier_stokes",
                dim=dim,
                n=n,
                solver=s,
                channel_correction=on,
            )
            for s, on in (("dual", False), ("pcd", True))
        )
        runs += [dual, pcd, plain, corrected]
        figures += [
            Figure(f"{dim}D: dual / pcd", dual.seconds / pcd.seconds),
            Figure(f"{dim}D: dual / pcd, neither corrected", plain.seconds / pcd.seconds),
            Figure(f"{dim}D: dual / pcd, both corrected", dual.seconds / corrected.seconds),
        ]
    return runs, figures


def stokes() -> Outcome:
    """The default solver against MUMPS in 3D, and its memory at the paper's largest size."""
    auto, direct = _contest("stokes", ("auto", "direct"), 3, 16)
    large = measure_case("stokes 3D auto", "stokes", dim=3, n=32)
    memory = Figure(f"GB for {large.unknowns:,} unknowns", large.peak_mb * 2**20 / 1e9)
    return [auto, direct, large], [speedup(auto, direct), memory]


def maxwell() -> Outcome:
    """The auxiliary space solver against MUMPS on the blocks, as in the paper, and on the whole system."""
    auto, direct = _contest("maxwell", ("auto", "direct"), 3, 24)
    exact = measure_case("maxwell 3D exact blocks", "maxwell", dim=3, n=24, blocks="exact")
    large = [measure_case("maxwell 3D auto", "maxwell", dim=3, n=48, ranks=ranks) for ranks in (1, 2)]
    growth = Figure(
        "maxwell 3D: count at n = 48 / n = 24", (large[0].iterations or 0) / (auto.iterations or 1)
    )
    return [auto, exact, direct, *large], [speedup(auto, exact), speedup(auto, direct), growth]


def _contest(
    command: str, solvers: tuple[str, str], dim: int, n: int, *, repeats: int = 1
) -> list[Measurement]:
    for solver in solvers:  # compiles the forms
        measure_case("", command, dim=dim, n=7 if solver == "auto" else 3, solver=solver)
    return [
        measure_case(f"{command} {dim}D {s}", command, repeats=repeats, dim=dim, n=n, solver=s)
        for s in solvers
    ]


def _build(problem: str, dim: int, n: int) -> dict[str, Any]:
    from mpi4py import MPI

    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import assemble_matrix
    from ufl import TestFunction, TrialFunction, adjoint, div, dot, dx, grad, inner

    from problems.maxwell.system import maxwell_forms
    from problems.toolkit.fem.compilation import compile_form
    from solvers.papers.element_schur.complements import dual_schur, primal_schur

    grid = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(MPI.COMM_WORLD, *[n] * dim)
    V = fem.functionspace(grid, ("N1curl", 1) if problem == "maxwell" else ("Lagrange", 2, (dim,)))
    Q = fem.functionspace(grid, ("Lagrange", 1))
    u, v, p, q = TrialFunction(V), TestFunction(V), TrialFunction(Q), TestFunction(Q)
    if problem == "maxwell":
        forms = maxwell_forms(V, Q, 0.01)
        A, B, Y, W = forms.A, forms.B, forms.Y, forms.W
    else:
        A = Y = inner(grad(u), grad(v)) * dx
        B, W = -div(u) * q * dx, p * q * dx
    if problem == "navier_stokes":
        wind = fem.Function(V)
        wind.interpolate(lambda x: 100 * (x * x[::-1])[:dim])
        A += dot(grad(u) * wind + grad(wind) * u, v) * dx
        Y = A + dot(u, v) * dx
    A, B, Bt, Y, W = compile_form([A, B, adjoint(B), Y, W])

    system = _fastest(lambda: [assemble_matrix(form).assemble() for form in (A, B, Bt)])
    seconds = {"dual": _fastest(lambda: dual_schur(Y, B))}
    if problem != "navier_stokes":
        seconds["primal"] = _fastest(lambda: primal_schur(A, B, W))
    return {
        "stages": {"assemble": system, "setup": sum(seconds.values())},
        "unknowns": sum(S.dofmap.index_map.size_global * S.dofmap.index_map_bs for S in (V, Q)),
        "quantities": {kind: value / system for kind, value in seconds.items()},
    }


def _fastest(task: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        task()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def main() -> int:
    parts = {part.__name__: part for part in (building, navier_stokes, stokes, maxwell)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=parts, help="default: all")
    return max([report(name, *parts[name]()) for name in parser.parse_args().parts or parts])


if __name__ == "__main__":
    raise SystemExit(main())

"""Figures 3 and 4 of Rees and Wathen: the eigenvalues of the element Schur complements, and their bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

from app.reproduce.study import Figure, Study, Table

if TYPE_CHECKING:
    import matplotlib.figure

    from solvers.papers.element_schur.bounds import Spectrum

type Spectra = Mapping[str, Mapping[str, Spectrum]]

_CELLS = 4


def figure3(study: Study) -> Iterator[Table | Figure]:
    """Eigenvalue bounds for Stokes flow."""
    degrees = range(2, study.pick(quick=4, medium=6, full=6))
    spectra = {f"P{k}-P{k - 1}": _spectra(study, _stokes, k) for k in degrees}
    yield from _show("figure3", "Figure 3: eigenvalues for Stokes flow", spectra, "No-slip walls.")


def figure4(study: Study) -> Iterator[Table | Figure]:
    """Eigenvalue bounds for the Maxwell problem."""
    degrees = range(1, study.pick(quick=3, medium=5, full=5))
    spectra = {f"N{k}-P{k}": _spectra(study, _maxwell, k) for k in degrees}
    note = "Rem = 1, natural boundary conditions. The paper gives 1 (dual), and 0.95 to just over 1 (primal)."
    yield from _show("figure4", "Figure 4: eigenvalues for the Maxwell problem", spectra, note)


def _spectra(study: Study, problem: Callable[[int], dict[str, Spectrum]], degree: int) -> dict[str, Spectrum]:
    from meshes.collective import on_root

    study.progress(f"eigenvalues at degree {degree}")
    return on_root(study.comm, partial(problem, degree))


def _stokes(degree: int) -> dict[str, Spectrum]:
    from mpi4py import MPI

    from dolfinx import fem, mesh
    from ufl import TestFunction, TrialFunction, div, dx, grad, inner

    from problems.toolkit.fem.compilation import compile_form
    from solvers.papers.element_schur.bounds import element_schur_spectra

    square = mesh.create_unit_square(MPI.COMM_SELF, _CELLS, _CELLS)
    V = fem.functionspace(square, ("Lagrange", degree, (2,)))
    Q = fem.functionspace(square, ("Lagrange", degree - 1))
    u, v, p, q = TrialFunction(V), TestFunction(V), TrialFunction(Q), TestFunction(Q)
    A, B, W = compile_form([inner(grad(u), grad(v)) * dx, -div(u) * q * dx, p * q * dx])
    square.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
    return element_schur_spectra(A, B, A, W, bcs=[fem.dirichletbc(fem.Function(V), walls)])


def _maxwell(degree: int) -> dict[str, Spectrum]:
    from mpi4py import MPI

    from dolfinx import fem, mesh

    from problems.maxwell.system import maxwell_forms
    from solvers.papers.element_schur.bounds import element_schur_spectra

    square = mesh.create_unit_square(MPI.COMM_SELF, _CELLS, _CELLS)
    V, Q = (fem.functionspace(square, (family, degree)) for family in ("N1curl", "Lagrange"))
    forms = maxwell_forms(V, Q, 1.0)
    return element_schur_spectra(forms.A, forms.B, forms.Y, forms.W)


def _show(name: str, title: str, spectra: Spectra, note: str) -> Iterator[Table | Figure]:
    rows = [
        [element, kind, *(f"{value:.4f}" for value in (s.lower, *s.eigenvalues[[0, -1]], s.upper))]
        for element, kinds in spectra.items()
        for kind, s in kinds.items()
    ]
    columns = ["element", "complement", "lower bound", "least", "greatest", "upper bound"]
    yield Table(name=name, title=title, columns=columns, rows=rows, note=f"Unit square, n = {_CELLS}. {note}")
    yield Figure(name=name, title=title, draw=partial(_draw, spectra))


def _draw(spectra: Spectra, figure: matplotlib.figure.Figure) -> None:
    axes = figure.subplots()
    for row, kinds in enumerate(spectra.values()):
        for (kind, s), offset, colour in zip(kinds.items(), (0.15, -0.15), ("C0", "C1"), strict=True):
            height = row + offset
            axes.plot(
                s.eigenvalues, [height] * s.eigenvalues.size, ".", color=colour, label=None if row else kind
            )
            axes.plot([s.lower, s.upper], [height] * 2, "|-", color=colour, markersize=16, linewidth=0.5)
    axes.set_yticks(range(len(spectra)), list(spectra))
    axes.set_ylim(-0.5, len(spectra) - 0.2)
    axes.set_xlabel("eigenvalues (dots) between their bounds")
    axes.legend(loc="upper center", ncols=2, frameon=False)

"""The list of problems."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from problems.toolkit.case.context import Context
from problems.toolkit.case.petsc_options import keys_from_options, petsc_options
from problems.toolkit.case.preview import Preview
from problems.toolkit.case.result import Result
from problems.toolkit.case.settings import Settings


@dataclass(frozen=True)
class Problem:
    """The package ``problems.<name>``: the modules ``settings`` and ``solve``, and the folder ``cases``.

    The time loop of one that ``resumes`` uses the context's checkpoints.
    """

    name: str
    summary: str
    default_case: str
    resumes: bool = False

    @property
    def settings(self) -> type[Settings]:
        """The settings class. Importing it loads no finite element library."""
        return import_module(f"problems.{self.name}.settings").CaseSettings

    @property
    def cases(self) -> dict[str, Path]:
        """The built-in case files by name, the default first."""
        paths = (Path(__file__).parent / self.name / "cases").glob("*.toml")
        return {path.stem: path for path in sorted(paths, key=lambda p: (p.stem != self.default_case, p))}

    def solve(self, settings: Settings, context: Context | None = None) -> Result:
        """Solve a case. Collective."""
        from solvers.core.garbage import collect_garbage  # loads PETSc
        from solvers.core.petsc_build import check_petsc_build

        check_petsc_build()
        context = context or Context()
        with petsc_options(settings.petsc, context.comm), keys_from_options(settings) as settings:
            result = import_module(f"problems.{self.name}.solve").solve(settings, context)
        if grid := result.grids.get("solution"):
            collect_garbage(grid.mesh.comm)
        return result

    def preview(self, settings: Settings, context: Context | None = None) -> Preview:
        """Set a case on its mesh, and solve nothing. The module ``preview`` is optional. Collective."""
        from problems.toolkit.fem.domain import load_domain

        context, module = context or Context(), f"problems.{self.name}.preview"
        if find_spec(module):
            return import_module(module).preview(settings, context)
        return Preview(domain=load_domain(settings, context))


PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem("darcy_stokes", "Flow through and around porous media.", "inclusion", resumes=True),
        Problem("transport", "Reaction, convection and diffusion of a solute.", "rotating"),
        Problem("periodic_control", "Time-periodic optimal control of heat or Stokes flow.", "heat"),
        Problem("stokes", "Slow viscous flow.", "cavity"),
        Problem("navier_stokes", "Steady incompressible flow with inertia.", "cavity"),
        Problem("maxwell", "The mixed Maxwell problem.", "manufactured"),
        Problem("spline_stokes", "Stokes flow in a box, on divergence-free splines.", "cavity"),
    )
}

"""The case keys of ``spline_stokes``."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from meshes.builtin.catalogue import Geometry, check_cells
from meshes.names import did_you_mean, fold
from problems.flow.settings import FlowBoundary
from problems.toolkit.case.expressions import Expression, check_names, parse, variables
from problems.toolkit.case.settings import Positive, Settings, Table

type SchurApproximation = Literal["updated", "initial", "exact"]

MAX_UPDATES = 8
COORDINATES = ("x", "y", "z")
SIDES = {
    2: (("left", "right"), ("bottom", "top")),
    3: (("left", "right"), ("front", "back"), ("bottom", "top")),
}
"""The names of the lower and the upper wall of each axis."""


class Exact(Table):
    """A solution to measure errors against."""

    velocity: tuple[Expression, ...] | None = Field(None, description="Velocity vector.")
    pressure: Expression | None = Field(None, description="Pressure, up to a constant.")


class CaseSettings(Settings):
    """-div(2 mu sym grad u) + grad p = force and div u = 0, in a box whose walls let nothing through."""

    flags: ClassVar[tuple[str, ...]] = (*Settings.flags, "updates", "operator", "penalty")

    geometry: str | None = Field("box", description="Only 'box'.")
    degree: int = Field(4, ge=2, le=8, description="Spline degree, 2 to 8.")
    solver: Literal["auto", "hyper_power", "schur_cg"] = Field("auto", description="Solver.")
    updates: Annotated[int, Field(ge=0, le=MAX_UPDATES)] | None = Field(
        None, description="Hyper-power updates of the preconditioner. Default: the fastest number."
    )
    schur_approximation: SchurApproximation = Field(
        "updated", description="The velocity solve inside the pressure block's updates."
    )
    operator: Literal["auto", "kronecker", "quadrature"] = Field(
        "auto", description="How the viscous term is applied. A varying viscosity needs quadrature."
    )
    penalty: Annotated[Positive, Field(le=1e6)] | None = Field(
        None, description="Nitsche penalty of the walls. Default: 15, or more if stability needs it."
    )
    mu: Expression = Field(1.0, description="Dynamic viscosity; it may vary in space.")
    force: tuple[Expression, ...] | None = Field(None, description="Force per unit volume.")
    boundaries: dict[str, FlowBoundary] = Field(
        {}, description="Tangential 'velocity' or 'slip' by wall. Walls not listed are at rest."
    )
    exact: Exact = Field(
        Exact(velocity=None, pressure=None), description="An exact solution, for error norms."
    )
    output_cells: int = Field(
        32**3, ge=1, le=10**8, description="Most boxes of the grid on which the fields are written."
    )

    @property
    def box(self) -> Geometry:
        """The box before ``scale`` and ``refine``."""
        return Geometry.named("box", dim=self.dim, n=self.n, size=self.size)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The side lengths."""
        return tuple(self.scale * side for side in self.box.size)

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of cells along each side."""
        return tuple(round(count) * 2**self.refine for count in self._unrefined_cells())

    @property
    def viscosity_varies(self) -> bool:
        return bool(variables(parse(self.mu)) & set(COORDINATES))

    @property
    def by_quadrature(self) -> bool:
        """Whether the viscous term is applied by quadrature."""
        return self.operator == "quadrature" or self.viscosity_varies

    @property
    def by_schur_cg(self) -> bool:
        """Whether the solver, named or automatic, is CG on the pressure."""
        return self.solver == "schur_cg" or (self.solver == "auto" and not self._minres_keys())

    def wall(self, axis: int, end: int) -> FlowBoundary | None:
        """The condition on a wall, given by name or by number. None is a wall at rest."""
        side = SIDES[self.box.dim][axis][end]
        return next((wall for key, wall in self.boundaries.items() if self._side(key) == side), None)

    def _side(self, key: str) -> str:
        """The name of the wall that a key of ``boundaries`` means."""
        names = [name for pair in SIDES[self.box.dim] for name in pair]
        for number, name in enumerate(names, start=1):
            if fold(key) in (name, str(number)):
                return name
        raise ValueError(
            f"the box has no boundary '{key}'.{did_you_mean(key, names)} Its walls are {', '.join(names)}"
        )

    def _unrefined_cells(self) -> list[float]:
        return [max(1.0, side * self.box.n) for side in self.box.size]

    def _check_size(self) -> None:
        keys = "'n' or 'refine'" if self.refine else "'n'"
        check_cells(math.prod(self._unrefined_cells()), self.box.dim, self.refine, lower=keys)

    def _minres_keys(self) -> list[str]:
        given = {
            "a viscosity that varies in space": self.viscosity_varies,
            "operator = 'quadrature'": self.operator == "quadrature",
            "'updates'": self.updates is not None,
            "'schur_approximation'": self.schur_approximation != "updated",
        }
        return [key for key, is_given in given.items() if is_given]

    @model_validator(mode="before")
    @classmethod
    def _box_only(cls, case: Any) -> Any:
        if isinstance(case, dict) and (case.get("mesh") or case.get("geometry", "box") != "box"):
            what = "a mesh file" if case.get("mesh") else f"the geometry '{case['geometry']}'"
            raise ValueError(
                f"spline_stokes cannot use {what}: its splines need a box. Give the box's 'size' and 'n', "
                "or use the stokes command"
            )
        return case

    @model_validator(mode="after")
    def _no_cells_to_choose(self) -> Self:
        if self.data or any(wall.where is not None for wall in self.boundaries.values()):
            key = "[data]" if self.data else "'where'"
            raise ValueError(f"spline_stokes has no mesh, so it takes no {key}. Use the stokes command")
        return self

    @model_validator(mode="after")
    def _solver_fits(self) -> Self:
        if self.operator == "kronecker" and self.viscosity_varies:
            raise ValueError("operator = 'kronecker' needs a constant viscosity. Use 'quadrature' or 'auto'")
        if self.solver == "schur_cg" and (keys := self._minres_keys()):
            raise ValueError(f"the solver 'schur_cg' does not go with {keys[0]}. Use 'hyper_power' or 'auto'")
        return self

    @model_validator(mode="after")
    def _walls_exist(self) -> Self:
        keys: dict[str, str] = {}
        for name, condition in self.boundaries.items():
            if (first := keys.setdefault(self._side(name), name)) != name:
                raise ValueError(f"the boundaries '{first}' and '{name}' are one wall. Remove one")
            if condition.kind not in ("velocity", "slip"):
                raise ValueError(
                    f"'boundaries.{name}.{condition.kind}' would open the box, but its walls take only a "
                    "tangential 'velocity' or 'slip'. Use the stokes command for inflow and outflow"
                )
        return self

    @model_validator(mode="after")
    def _values_fit_the_box(self) -> Self:
        dim = self.box.dim
        vectors = {"force": self.force, "exact.velocity": self.exact.velocity}
        vectors |= {f"boundaries.{name}.velocity": wall.velocity for name, wall in self.boundaries.items()}
        places = {f"probes.{name}": x for name, x in self.probes.items()}
        places |= {f"lines.{name}.start": line.start for name, line in self.lines.items()}
        for key, vector in (vectors | places).items():
            if vector is not None and len(vector) != dim:
                raise ValueError(f"'{key}' has {len(vector)} components, but the box is {dim}D. Give {dim}")
        scalars = {"mu": (self.mu,), "exact.pressure": (self.exact.pressure or 0.0,)}
        for key, values in (vectors | scalars).items():
            for value in values or ():
                check_names(value, [*COORDINATES[:dim], *self.parameters], key=key)
        extent = " x ".join(f"[0, {side:g}]" for side in self.lengths)
        for name, point in self.probes.items():
            if not self._holds(point):
                raise ValueError(f"the probe '{name}' at {list(point)} is outside the box {extent}. Move it")
        for name, line in self.lines.items():
            ends, steps = list(zip(line.start, line.end, strict=True)), line.points - 1
            if not any(self._holds([a + (b - a) * i / steps for a, b in ends]) for i in range(line.points)):
                raise ValueError(f"no point of the line '{name}' is in the box {extent}. Move it")
        return self

    def _holds(self, point: Sequence[float]) -> bool:
        return all(abs(x / side - 0.5) <= 0.5 + 1e-9 for x, side in zip(point, self.lengths, strict=True))

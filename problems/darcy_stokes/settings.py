"""The case keys of Darcy-Stokes flow."""

import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from problems.flow.settings import FlowSettings
from problems.toolkit.case.expressions import Expression
from problems.toolkit.case.settings import NonNegative, Number, Placed, Positive, Table

type Permeability = Expression | tuple[Expression, ...] | tuple[tuple[Expression, ...], ...]

_TYPES_WITH = {
    "K": ("porous", "brinkman"), "source": ("porous", "brinkman"), "forchheimer": ("porous", "brinkman"),
    "porosity": ("brinkman",), "mu_eff": ("brinkman",), "force": ("fluid", "porous", "brinkman"),
}  # fmt: skip


class Region(Placed):
    """A region of free fluid, of porous material under Darcy's or Brinkman's law, or of solid."""

    type: Literal["fluid", "porous", "brinkman", "solid"] = Field(description="What fills the region.")
    K: Permeability | None = Field(None, description="Permeability: a value, a diagonal or a matrix.")
    force: tuple[Expression, ...] | None = Field(None, description="Force per unit volume.")
    source: Expression | None = Field(None, description="Fluid added per unit volume and time.")
    forchheimer: Expression | None = Field(None, description="The c of the drag rho c |u| u / sqrt(K).")
    porosity: Expression | None = Field(None, description="Porosity of a Brinkman region; 1 by default.")
    mu_eff: Expression | None = Field(None, description="Its effective viscosity; mu / porosity by default.")

    @field_validator("K")
    @classmethod
    def _positive(cls, K: Permeability | None) -> Permeability | None:
        if any(isinstance(entry, float) and entry <= 0 for entry in (K if isinstance(K, tuple) else (K,))):
            raise ValueError("a permeability must be positive")
        return K

    @field_validator("porosity")
    @classmethod
    def _a_fraction(cls, porosity: float | str | None) -> float | str | None:
        if isinstance(porosity, float) and not 0 < porosity <= 1:
            raise ValueError("a porosity must be above 0 and at most 1")
        return porosity

    @model_validator(mode="after")
    def _keys_of_its_type(self) -> Self:
        for key, types in _TYPES_WITH.items():
            if self.type not in types and getattr(self, key) is not None:
                raise ValueError(
                    f"a {self.type} region has no '{key}'. Remove it, or set type = \"{types[0]}\""
                )
        return self


class MembraneTable(Placed):
    """A membrane on a group of facets, inside the mesh or on its boundary."""

    permeance: Expression = Field(
        description="Velocity through it over the pressure difference; 0 is a wall."
    )
    pressure: Expression | None = Field(None, description="On the boundary: the pressure behind it.")

    @field_validator("permeance")
    @classmethod
    def _not_negative(cls, permeance: float | str) -> float | str:
        if isinstance(permeance, float) and permeance < 0:
            raise ValueError("a permeance must not be negative")
        return permeance


class Time(Table):
    """The span of a flow in time, which starts at t = 0."""

    end: Positive = Field(description="Final time.")
    steps: int = Field(200, ge=1, le=10_000_000, description="Number of time steps.")
    frames: int = Field(20, ge=1, description="Number of saved fields after the initial one.")
    initial: tuple[Expression, ...] | Literal["steady"] | None = Field(
        None, description="Velocity at t = 0, or 'steady'. By default the fluid is at rest."
    )


class Solution(Table):
    """A velocity and a pressure in closed form."""

    velocity: tuple[Expression, ...]
    pressure: Expression


class Exact(Table):
    """A solution to measure errors against."""

    fluid: Solution | None = None
    porous: Solution | None = None
    brinkman: Solution | None = Field(None, description="By default that of the fluid.")

    def of(self, kind: str) -> Any:
        """The solution in a type of region, or None."""
        return (self.brinkman or self.fluid) if kind == "brinkman" else getattr(self, kind)


class CaseSettings(FlowSettings):
    """A Darcy-Stokes case. Its expressions may use ``mu``, ``alpha`` and the case's own ``K``."""

    flags: ClassVar[tuple[str, ...]] = (
        *FlowSettings.flags, "structured", "K", "mu", "alpha", "rational_tol", "accuracy", "max_unknowns",
    )  # fmt: skip
    expression_keys: ClassVar[tuple[str, ...]] = ("mu", "alpha", "K")

    degree: int = Field(2, ge=1, le=3, description="Degree of the velocity; the pressure has one less.")
    solver: Literal["auto", "direct", "block_diagonal", "multilevel"] = Field("auto", description="Solver.")
    K: Positive | None = Field(None, description="Permeability. As a flag, that of every porous region.")
    alpha: NonNegative = Field(1.0, description="Beavers-Joseph-Saffman coefficient.")
    rho: Positive | None = Field(None, description="Density of the fluid.")
    gravity: tuple[Number, ...] | None = Field(None, description="Acceleration of gravity. It needs 'rho'.")
    inertia: bool | None = Field(
        None, description="Whether the fluid has inertia. By default, if it has 'rho'."
    )
    axisymmetric: bool = Field(False, description="Revolve a 2D mesh about the x axis.")
    time: Time | None = Field(None, description="Makes the flow one in time.")
    membranes: dict[str, MembraneTable] = Field(
        {}, description="Membranes, by the name or number of their facets."
    )
    max_newton_steps: int = Field(100, ge=1, description="Most Newton steps, continuation included.")
    accuracy: Annotated[float, Field(ge=1e-10, lt=1)] | None = Field(
        None, description="Adapt the mesh until fluxes and mean pressures have this relative error."
    )
    max_unknowns: Annotated[float, Field(ge=1, allow_inf_nan=False)] = Field(
        2e6, description="The size at which adaptation gives up."
    )
    penalty: NonNegative = Field(0.0, description="Least jump penalty, as the gamma of gamma / h.")
    rational_tol: float = Field(
        0.02, ge=1e-10, lt=1, description="Relative error of the interface's rational approximation."
    )
    regions: dict[str, Region] = Field({}, description="What fills each region, by name or number.")
    exact: Exact | None = Field(None, description="Exact solution, for the summary's errors.")
    manufactured: bool = Field(
        False, description="Take forces, sources and the velocity of unlisted boundaries from [exact]."
    )

    @property
    def inertial(self) -> bool:
        return self.rho is not None and self.inertia is not False

    @property
    def solids(self) -> list[str]:
        return [name for name, region in self.regions.items() if region.type == "solid"]

    @property
    def data_in_time(self) -> bool:
        """Whether a boundary value, a force or a source uses ``t``."""
        tables = [*self.boundaries.values(), *self.regions.values(), *self.membranes.values(), self.exact]
        return any(_uses("t", table.model_dump()) for table in tables if table)

    @property
    def constants(self) -> dict[str, float]:
        """With ``rho``, unless a parameter has that name."""
        return ({"rho": self.rho} if self.rho else {}) | super().constants

    @classmethod
    def override(cls, case: dict[str, Any], key: str, value: Any) -> None:
        regions = case.get("regions")
        if key == "K" and isinstance(regions, dict):
            for region in regions.values():
                if (
                    isinstance(region, dict)
                    and region.get("type") in ("porous", "brinkman")
                    and not _uses("K", region.get("K"))
                ):
                    region.pop("K", None)
        super().override(case, key, value)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.regions:
            raise ValueError(
                'the case lists no regions. Add a table [regions.NAME] with type = "fluid" or "porous" '
                "for each; 'inspect' shows a mesh's names"
            )
        for name, region in self.regions.items():
            if region.type in ("porous", "brinkman") and region.K is None and self.K is None:
                raise ValueError(f"the porous region '{name}' has no permeability. Give it a 'K'")
            if region.forchheimer and self.rho is None:
                raise ValueError(
                    f"'forchheimer' in the region '{name}' needs the fluid's density. Give 'rho'"
                )
            if self.exact and region.type != "solid" and self.exact.of(region.type) is None:
                raise ValueError(f"the region '{name}' needs the table [exact.{region.type}]")
            if self.manufactured and (region.force or region.source is not None):
                raise ValueError(f"'manufactured' sets the force and source of '{name}'. Remove its own")
        if self.gravity is not None and self.manufactured:
            raise ValueError("'manufactured' sets every force. Remove 'gravity'")
        if self.manufactured and self.exact is None:
            raise ValueError("'manufactured' needs the tables [exact.fluid] and [exact.porous]")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("gravity", "inertia"):
            if getattr(self, key) and self.rho is None:
                raise ValueError(f"'{key}' needs the fluid's density. Give 'rho'")
        if self.axisymmetric and self.gravity and any(self.gravity[1:]):
            raise ValueError("in an axisymmetric flow 'gravity' must lie along the axis, x")
        if self.time and self.time.initial not in (None, "steady") and not self.inertial:
            raise ValueError(
                "without inertia the flow has no memory of 'time.initial'. Give 'rho', or remove it"
            )
        if self.accuracy and self.time:
            raise ValueError("'accuracy' is for steady flows. Remove it, or the table [time]")
        plain = all(r.type != "brinkman" and not r.forchheimer for r in self.regions.values())
        if self.solver == "block_diagonal" and (self.inertial or self.membranes or not plain):
            raise ValueError(
                "the solver 'block_diagonal' has no inertia, membranes, Brinkman regions or form drag. "
                "Choose another solver, or with 'rho' set inertia = false"
            )
        return self


def _uses(name: str, value: Any) -> bool:
    """Whether any expression in a value, as read from a file, has this name in it."""
    if isinstance(value, list | tuple | dict):
        return any(_uses(name, item) for item in (value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and re.search(rf"\b{name}\b", value) is not None

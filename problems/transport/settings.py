"""The keys of a transport case."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from problems.darcy_stokes.settings import CaseSettings as FlowCase
from problems.toolkit.case.expressions import Expression, check_parameter_name
from problems.toolkit.case.settings import Overlay, Placed, Positive, Settings, Table

SCHWARZ_KEYS = ("subdomains", "decomposition", "overlap", "partition", "coarse", "coarse_modes")

_BOUNDARY_KEYS = ("value", "flux", "inflow")
_FLOW_MESH_KEYS = ("dim", "n", "refine", "structured", "axisymmetric")
_FIELDS = ("velocity", "pressure", "region")


def _positive(value: float | str) -> float | str:
    if isinstance(value, float) and value <= 0:
        raise ValueError(f"it must be positive, not {value:g}")
    return value


def _not_negative(value: float | str) -> float | str:
    if isinstance(value, float) and value < 0:
        raise ValueError(f"it must not be negative, but is {value:g}")
    return value


PositiveExpression = Annotated[Expression, AfterValidator(_positive)]
NonNegativeExpression = Annotated[Expression, AfterValidator(_not_negative)]
Dispersivity = Annotated[
    tuple[NonNegativeExpression, NonNegativeExpression] | None,
    Field(description="Dispersion lengths along and across the flow."),
]


class Material(Overlay):
    """A solute's coefficients that differ in one region."""

    nu: PositiveExpression | None = Field(None, description="Diffusivity.")
    c0: Expression | None = Field(None, description="Reaction rate.")
    source: Expression | None = Field(None, description="Solute added per unit volume and time.")
    porosity: PositiveExpression | None = Field(None, description="Factor on the time derivative.")
    dispersivity: Dispersivity = None


class Region(Material):
    """The coefficients that differ from the case's in one region."""

    velocity: tuple[Expression, ...] | None = Field(None, description="Velocity vector.")


class Membrane(Placed):
    """How a group of facets holds back a solute."""

    permeance: NonNegativeExpression = Field(description="Solute flux over the jump; 0 rejects all.")
    behind: NonNegativeExpression | None = Field(
        None, description="On the boundary: the concentration behind it. By default that of the permeate."
    )


class Boundary(Placed):
    """The condition on one boundary: exactly one of its keys."""

    value: Expression | None = Field(None, description="Concentration.")
    flux: Expression | None = Field(None, description="Outward diffusive flux, -nu du/dn.")
    inflow: Expression | None = Field(None, description="Concentration of the fluid that enters.")

    @property
    def given(self) -> dict[str, float | str]:
        """The keys that are set, with their values."""
        return {key: getattr(self, key) for key in _BOUNDARY_KEYS if getattr(self, key) is not None}

    @model_validator(mode="after")
    def _one_key(self) -> Self:
        if len(self.given) != 1:
            found = " and ".join(self.given) or "none"
            raise ValueError(f"a boundary takes exactly one of value, flux, inflow; this one has {found}")
        return self


class Time(Table):
    """The span of a time-dependent run, which starts at t = 0."""

    end: Positive = Field(description="Final time.")
    steps: int = Field(200, ge=1, le=10_000_000, description="Number of time steps.")
    frames: int = Field(20, ge=1, description="Number of saved fields after the initial one.")
    initial: Expression = Field(0.0, description="Concentration at t = 0.")


class Exact(Table):
    """A known solution, for the summary's errors."""

    concentration: Expression


class Start(Table):
    """The part of [time] that each species has for itself."""

    initial: Expression = Field(description="Concentration at t = 0.")


class Species(Table):
    """One of several solutes. What it leaves out, it takes from the case."""

    nu: PositiveExpression | None = Field(None, description="Diffusivity.")
    c0: Expression | None = Field(None, description="Reaction rate.")
    source: Expression | None = Field(
        None, description="Added per unit volume and time; may use all species."
    )
    porosity: PositiveExpression | None = Field(None, description="Factor on the time derivative.")
    dispersivity: Dispersivity = None
    regions: dict[str, Material] = Field({}, description="Coefficients by region name or number.")
    boundaries: dict[str, Boundary] = Field({}, description="Conditions by boundary name or number.")
    boundary_value: Expression | None = Field(None, description="Concentration on the boundaries not listed.")
    membranes: dict[str, Membrane] = Field({}, description="The membranes that hold it back.")
    initial: Expression | None = Field(None, description="Concentration at t = 0.")
    time: Start | None = Field(None, description="Another place for 'initial'.")
    exact: Exact | None = Field(None, description="Exact solution.")

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        if self.time and self.initial is not None:
            raise ValueError("'initial' and 'time.initial' mean the same. Remove one")
        return self

    @property
    def start(self) -> float | str | None:
        """The concentration at t = 0, if it has its own."""
        return self.time.initial if self.time else self.initial


class CaseSettings(Settings):
    """porosity du/dt + c0 u + div(velocity u) - div(nu grad u) = source."""

    flags: ClassVar[tuple[str, ...]] = (
        *Settings.flags, "c0", "nu", "stabilisation",
        "subdomains", "decomposition", "overlap", "partition", "coarse",
    )  # fmt: skip
    expression_keys: ClassVar[tuple[str, ...]] = ("nu", "c0")

    degree: int = Field(1, ge=1, le=2, description="Polynomial degree: 1 or 2.")
    solver: Literal["auto", "direct", "multigrid", "soras", "oras"] = Field("auto", description="Solver.")

    flow: FlowCase | None = Field(None, description="Darcy-Stokes case, in place of mesh and velocity.")
    velocity: tuple[Expression, ...] | None = Field(None, description="Velocity vector; zero if left out.")
    nu: PositiveExpression | None = Field(None, description="Diffusivity.")
    c0: Expression = Field(0.0, description="Reaction rate.")
    source: Expression = Field(0.0, description="Solute added per unit volume and time.")
    porosity: PositiveExpression = Field(1.0, description="Factor on the time derivative.")
    dispersivity: Dispersivity = None
    axisymmetric: bool = Field(False, description="Revolve a 2D mesh about the x axis.")
    regions: dict[str, Region] = Field({}, description="Coefficients by region name or number.")
    boundaries: dict[str, Boundary] = Field(
        {}, description="Conditions by boundary name or number. Those not listed have no diffusive flux."
    )
    boundary_value: Expression | None = Field(None, description="Concentration on the boundaries not listed.")
    membranes: dict[str, Membrane] = Field({}, description="The membranes that hold the solute back.")
    species: dict[str, Species] = Field({}, description="Several solutes, by the names that expressions use.")
    osmotic_pressure: Expression | None = Field(
        None, description="An expression in the species. It acts on the flow's membranes."
    )
    time: Time | None = Field(None, description="Makes the run time-dependent.")
    exact: Exact | None = Field(None, description="Exact solution.")

    stabilisation: Literal["auto", "none", "supg", "limiter"] = Field(
        "auto", description="auto: at degree 1 the limiter with a flow, species or membranes; else SUPG."
    )
    theta: Positive | None = Field(None, description="Fixes the SUPG parameter at theta h / |velocity|.")

    subdomains: int = Field(5, ge=1, description="Number of subdomains of soras and oras.")
    decomposition: Literal["strips", "graph"] | None = Field(
        None, description="Shape of the subdomains: by default strips on the strip, else a graph partition."
    )
    overlap: int = Field(4, ge=0, le=1000, description="Total width of the overlap, in cells.")
    partition: Literal["pu1", "pu2"] = Field("pu2", description="Partition of unity.")
    coarse: bool = Field(False, description="Add a coarse space to soras or oras.")
    coarse_modes: int = Field(24, ge=1, le=1000, description="Coarse vectors per subdomain.")
    initial_guess: Literal["zero", "random"] = Field("zero", description="Start of a steady linear solve.")

    @property
    def scheme(self) -> str:
        """The stabilisation, with ``auto`` resolved."""
        if self.stabilisation != "auto":
            return self.stabilisation
        physical = self.flow or self.species or self.membranes
        return "limiter" if physical and self.degree == 1 and self.theta is None else "supg"

    @property
    def bounded(self) -> bool:
        """Whether the solutes are species that the limiter keeps from going negative."""
        return bool(self.species) and self.scheme == "limiter"

    @property
    def revolved(self) -> bool:
        """Whether the case, or its flow, is axisymmetric."""
        return self.flow.axisymmetric if self.flow else self.axisymmetric

    @property
    def solutes(self) -> dict[str, "CaseSettings"]:
        """For each species, the case as if that were its only solute. An unnamed one has an empty name."""
        return {name: self._case_of(species) for name, species in self.species.items()} or {"": self}

    def _case_of(self, species: Species) -> "CaseSettings":
        own = _given(species, "initial", "time")
        own["regions"] = self.regions | {
            name: self.regions.get(name, Region.model_construct()).model_copy(update=_given(table))
            for name, table in species.regions.items()
        }
        for key in ("boundaries", "membranes"):
            own[key] = getattr(self, key) | getattr(species, key)
        if self.time and species.start is not None:
            own["time"] = self.time.model_copy(update={"initial": species.start})
        return self.model_copy(update=own)

    @property
    def flow_has_sources(self) -> bool:
        """Whether the computed flow injects or withdraws fluid anywhere."""
        flow = self.flow
        return flow is not None and (flow.manufactured or any(r.source for r in flow.regions.values()))

    @classmethod
    def override(cls, case: dict[str, Any], key: str, value: Any) -> None:
        if key == "mesh" and isinstance(case.get("flow"), dict):
            FlowCase.override(case["flow"], key, value)
            return
        if key == "flow":
            for replaced in ("geometry", "size", "velocity"):
                case.pop(replaced, None)
        if key == "stabilisation" and value != "supg":
            case.pop("theta", None)
        super().override(case, key, value)

    @model_validator(mode="before")
    @classmethod
    def _mesh_keys_go_to_the_flow(cls, case: Any) -> Any:
        if not isinstance(case, dict) or not isinstance(case.get("flow"), dict):
            return case
        case = {**case, "flow": dict(case["flow"])}
        for key in _FLOW_MESH_KEYS:
            if key in case:
                FlowCase.override(case["flow"], key, case.pop(key))
        span, own = case["flow"].get("time"), case.get("time", {})
        if isinstance(span, dict) and isinstance(own, dict):
            case["time"] = {key: span[key] for key in ("end", "steps", "frames") if key in span} | own
        return case

    @model_validator(mode="after")
    def _one_velocity(self) -> Self:
        if self.flow is None:
            return self
        clashes = [
            key
            for key in ("mesh", "geometry", "size", "scale", "velocity", *_FLOW_MESH_KEYS)
            if self._has(key)
        ]
        clashes += [f"regions.{name}.velocity" for name, r in self.regions.items() if r.velocity is not None]
        if clashes:
            raise ValueError(f"'flow' supplies the mesh and the velocity. Remove '{clashes[0]}', or 'flow'")
        return self

    @model_validator(mode="after")
    def _keys_that_need_each_other(self) -> Self:
        for name, solute in self.solutes.items():
            if solute.nu is None and all(region.nu is None for region in solute.regions.values()):
                owner = f"the species '{name}'" if name else "the case"
                raise ValueError(f"{owner} has no diffusivity. Give a positive 'nu'")
        if self.scheme == "limiter" and self.degree != 1:
            raise ValueError("the limiter needs degree = 1. Lower the degree, or use stabilisation = 'supg'")
        if self.theta is not None and self.scheme != "supg":
            raise ValueError("'theta' is a parameter of SUPG. Remove it, or use stabilisation = 'supg'")
        if self.initial_guess == "random" and (self.time or self.scheme == "limiter"):
            raise ValueError("'initial_guess' applies to a steady case without the limiter. Remove it")
        if "coarse_modes" in self.model_fields_set and not self.coarse:
            raise ValueError("'coarse_modes' sizes the coarse space. Add --coarse, or remove it")
        return self

    @model_validator(mode="after")
    def _usable_species(self) -> Self:
        for name, species in self.species.items():
            check_parameter_name(name, "a species")
            if name in (*self.parameters, *self.data, *self.expression_keys, *_FIELDS):
                raise ValueError(
                    f"'{name}' already means a parameter, a key or a field. Rename species.{name}"
                )
            if species.start is not None and self.time is None:
                raise ValueError(
                    f"the species '{name}' has an 'initial' value. Add a [time] table, or remove it"
                )
        schwarz = [key for key in SCHWARZ_KEYS if key in self.model_fields_set and getattr(self, key)]
        if (self.species or self.membranes) and self.solver in ("soras", "oras", *["auto"] * bool(schwarz)):
            raise ValueError(
                "the Schwarz solvers take neither species nor membranes. Choose --solver direct or multigrid"
            )
        if self.species and self.initial_guess == "random":
            raise ValueError("'initial_guess' applies to a case without species. Remove it")
        return self

    @model_validator(mode="after")
    def _fits_its_flow(self) -> Self:
        if self.osmotic_pressure is not None:
            if not self.species:
                raise ValueError("'osmotic_pressure' is an expression in named solutes. Add [species.NAME]")
            if not (self.flow and self.flow.membranes):
                raise ValueError(
                    "'osmotic_pressure' acts on the membranes of a computed flow, and there are none. "
                    "Give a 'flow' with a table [membranes.NAME]"
                )
        if self.flow and (span := self.flow.time) and self.time:
            if self.time.end > span.end:
                raise ValueError(f"the flow ends at t = {span.end:g}, before 'time.end'. Raise flow.time.end")
            same_step = math.isclose(span.end / span.steps, self.time.end / self.time.steps)
            if self.osmotic_pressure is not None and not same_step:
                raise ValueError(
                    "with osmosis, flow and species share their steps. Give 'end' and 'steps' only once"
                )
        return self

    def _has(self, key: str) -> bool:
        return getattr(self, key) != type(self).model_fields[key].default


def _given(table: Table, *but: str) -> dict[str, Any]:
    """The keys that a table sets, with their values."""
    return {
        key: value for key, value in table if key in table.model_fields_set - set(but) and value is not None
    }

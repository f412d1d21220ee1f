"""The keys of a transport case."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from problems.darcy_stokes.settings import CaseSettings as FlowCase
from problems.toolkit.case.expressions import Expression
from problems.toolkit.case.settings import Overlay, Placed, Positive, Settings, Table

SCHWARZ_KEYS = ("subdomains", "decomposition", "overlap", "partition", "coarse", "coarse_modes")

_BOUNDARY_KEYS = ("value", "flux", "inflow")
_FLOW_MESH_KEYS = ("dim", "n", "refine", "structured")


def _positive(value: float | str) -> float | str:
    if isinstance(value, float) and value <= 0:
        raise ValueError(f"it must be positive, not {value:g}")
    return value


PositiveExpression = Annotated[Expression, AfterValidator(_positive)]


class Region(Overlay):
    """The coefficients that differ from the case's in one region."""

    velocity: tuple[Expression, ...] | None = Field(None, description="Velocity vector.")
    nu: PositiveExpression | None = Field(None, description="Diffusivity.")
    c0: Expression | None = Field(None, description="Reaction rate.")
    source: Expression | None = Field(None, description="Solute added per unit volume and time.")
    porosity: PositiveExpression | None = Field(None, description="Factor on the time derivative.")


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
    regions: dict[str, Region] = Field({}, description="Coefficients by region name or number.")
    boundaries: dict[str, Boundary] = Field(
        {}, description="Conditions by boundary name or number. Those not listed have no diffusive flux."
    )
    boundary_value: Expression | None = Field(None, description="Concentration on the boundaries not listed.")
    time: Time | None = Field(None, description="Makes the run time-dependent.")
    exact: Exact | None = Field(None, description="Exact solution.")

    stabilisation: Literal["auto", "none", "supg", "limiter"] = Field(
        "auto", description="auto is the limiter on a computed flow at degree 1, and SUPG otherwise."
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
        return "limiter" if self.flow and self.degree == 1 and self.theta is None else "supg"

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
        if self.nu is None and all(region.nu is None for region in self.regions.values()):
            raise ValueError("the case has no diffusivity. Give a positive 'nu'")
        if self.scheme == "limiter" and self.degree != 1:
            raise ValueError("the limiter needs degree = 1. Lower the degree, or use stabilisation = 'supg'")
        if self.theta is not None and self.scheme != "supg":
            raise ValueError("'theta' is a parameter of SUPG. Remove it, or use stabilisation = 'supg'")
        if self.initial_guess == "random" and (self.time or self.scheme == "limiter"):
            raise ValueError("'initial_guess' applies to a steady case without the limiter. Remove it")
        if "coarse_modes" in self.model_fields_set and not self.coarse:
            raise ValueError("'coarse_modes' sizes the coarse space. Add --coarse, or remove it")
        return self

    def _has(self, key: str) -> bool:
        return getattr(self, key) != type(self).model_fields[key].default

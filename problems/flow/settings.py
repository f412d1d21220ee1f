"""The case keys that the flow problems share."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from problems.toolkit.case.expressions import Expression
from problems.toolkit.case.settings import Placed, Positive, Settings

type Kind = Literal["velocity", "pressure", "traction", "flow_rate", "slip", "wall"]

_KEYS: tuple[Kind, ...] = ("velocity", "pressure", "traction", "flow_rate", "slip")


class FlowBoundary(Placed):
    """The condition on one boundary: exactly one of its keys."""

    velocity: tuple[Expression, ...] | None = Field(None, description="Velocity vector.")
    pressure: Expression | None = Field(None, description="Normal stress -p, with no tangential velocity.")
    traction: tuple[Expression, ...] | None = Field(None, description="Stress vector.")
    flow_rate: Expression | None = Field(None, description="Inflow per unit time, with a developed profile.")
    slip: bool | None = Field(None, description="No normal flow and no shear.")

    @property
    def kind(self) -> Kind:
        """The key that is given."""
        return next(key for key in _KEYS if getattr(self, key) is not None)

    @property
    def value(self) -> Any:
        """The value of that key."""
        return getattr(self, self.kind)

    @field_validator("slip")
    @classmethod
    def _slip_is_true(cls, slip: bool | None) -> bool | None:
        if slip is False:
            raise ValueError("only 'slip = true' is a condition. Leave a no-slip wall out of 'boundaries'")
        return slip

    @model_validator(mode="after")
    def _one_key(self) -> Self:
        given = [key for key in _KEYS if getattr(self, key) is not None]
        if len(given) != 1:
            found = " and ".join(given) or "none"
            raise ValueError(f"a boundary takes exactly one of {', '.join(_KEYS)}; this one has {found}")
        return self


class FlowSettings(Settings):
    """A case with a viscous fluid."""

    mu: Positive = Field(1.0, description="Dynamic viscosity.")
    boundaries: dict[str, FlowBoundary] = Field(
        {}, description="Conditions by boundary name or number. Boundaries not listed are no-slip walls."
    )

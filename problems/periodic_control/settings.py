"""The case keys of periodic control."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from problems.toolkit.case.expressions import Expression, parse, variables
from problems.toolkit.case.settings import NonNegative, Positive, Settings

_SCALAR: TypeAdapter[float | str] = TypeAdapter(Expression)
_VECTOR = TypeAdapter(tuple[Expression, ...])


def _scalar_or_vector(value: Any) -> Any:
    """Choose by type, so that a fault is reported once and not for each member of the union."""
    return (_VECTOR if isinstance(value, list | tuple) else _SCALAR).validate_python(value)


type Value = float | str | tuple[float | str, ...]
CheckedValue = Annotated[float | str | tuple[float | str, ...], BeforeValidator(_scalar_or_vector)]


class CaseSettings(Settings):
    """Find the periodic control u whose state y minimises |y - target|^2 / 2 + nu |u|^2 / 2."""

    flags: ClassVar[tuple[str, ...]] = (*Settings.flags, "omega", "nu", "blocks")
    expression_keys: ClassVar[tuple[str, ...]] = ("nu", "omega", "period")

    equation: Literal["heat", "stokes"] = Field("heat", description="The state equation.")
    nu: Positive = Field(description="Weight of the control in the cost.")
    omega: NonNegative | None = Field(None, description="Angular frequency; the target is an amplitude.")
    period: Positive | None = Field(None, description="Period; the target depends on t.")
    target: CheckedValue = Field(description="Desired state: one value for heat, a vector for Stokes.")
    target_imag: CheckedValue | None = Field(None, description="Imaginary part of the amplitude.")
    harmonics: int = Field(32, ge=0, le=10_000, description="Highest harmonic of a periodic target.")
    truncation_tol: float = Field(
        1e-6, ge=1e-13, lt=1, description="Relative part of a periodic target that may be left out."
    )
    steps: int | None = Field(None, ge=1, le=100_000, description="Time steps written over one period.")
    exact: dict[str, CheckedValue] = Field({}, description="Exact fields by name, to measure errors against.")
    solver: Literal["auto", "presb", "direct", "block_diagonal", "indefinite", "simple_indefinite"] = Field(
        "auto", description="Solver."
    )
    blocks: Literal["exact", "multilevel"] | None = Field(
        None, description="Sub-solves of presb (default: multilevel) and block_diagonal (default: exact)."
    )

    @property
    def field_names(self) -> tuple[str, ...]:
        """The computed fields, as the output and ``exact`` name them."""
        names = ("state", "control", "pressure")[: 3 if self.equation == "stokes" else 2]
        return (
            names if self.period else tuple(f"{name}_{part}" for name in names for part in ("real", "imag"))
        )

    @property
    def frequency(self) -> float:
        """``omega``, or that of the first harmonic."""
        return 2 * math.pi / self.period if self.period else self.omega or 0.0

    @property
    def constants(self) -> dict[str, float]:
        return super().constants | {"omega": self.frequency}

    @model_validator(mode="before")
    @classmethod
    def _taylor_hood_by_default(cls, case: Any) -> Any:
        return {"degree": 2} | case if isinstance(case, dict) and case.get("equation") == "stokes" else case

    @model_validator(mode="after")
    def _one_kind_of_time(self) -> Self:
        if (self.omega is None) == (self.period is None):
            raise ValueError(
                f"Give either 'omega' (the target is an amplitude) or 'period' (it depends on t). "
                f"The case has {'neither' if self.omega is None else 'both'}"
            )
        if self.period:
            if self.target_imag is not None:
                raise ValueError("'target_imag' goes with 'omega'. With 'period', write the target in t")
            return self
        for key in ("harmonics", "truncation_tol", "steps"):
            if key in self.model_fields_set:
                raise ValueError(f"'{key}' goes with 'period', not with 'omega'. Remove it")
        for key in ("target", "target_imag"):
            if any("t" in variables(parse(item)) for item in components(getattr(self, key) or 0.0)):
                raise ValueError(
                    f"'{key}' uses t, but with 'omega' it is an amplitude. Give 'period' in place of 'omega'"
                )
        return self

    @model_validator(mode="after")
    def _fits_the_equation(self) -> Self:
        stokes = self.equation == "stokes"
        if stokes and self.degree < 2:
            raise ValueError("Taylor-Hood elements need 'degree' 2 or more")
        for key in ("target", "target_imag"):
            if (value := getattr(self, key)) is not None and isinstance(value, tuple) != stokes:
                wanted = (
                    "a list with one value for each coordinate" if stokes else "a single value, not a list"
                )
                raise ValueError(f"For the equation '{self.equation}', '{key}' must be {wanted}")
        for key in self.exact.keys() - self.field_names:
            raise ValueError(f"'exact.{key}' is not a field. The fields are {', '.join(self.field_names)}")
        if self.blocks == "multilevel" and self.solver in ("direct", "indefinite", "simple_indefinite"):
            raise ValueError(
                f"The solver '{self.solver}' has exact blocks only. "
                "Remove 'blocks', or choose 'presb' or 'block_diagonal'"
            )
        return self


def components(value: Value) -> tuple[float | str, ...]:
    """The entries of a vector, or the scalar alone."""
    return value if isinstance(value, tuple) else (value,)

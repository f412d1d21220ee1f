"""The case keys of the mixed Maxwell problem."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from problems.toolkit.case.expressions import Expression
from problems.toolkit.case.settings import Overlay, Placed, Positive, Settings, Table


class Region(Overlay):
    """Values that replace the case's own in one region."""

    Rem: Positive | None = Field(None, description="Magnetic Reynolds number.")
    source: tuple[Expression, ...] | None = Field(None, description="Source vector f.")
    divergence: Expression | None = Field(None, description="Divergence g of the field.")


class Boundary(Placed):
    """The condition on one boundary."""

    field: tuple[Expression, ...] = Field(description="A vector whose tangential part the field takes.")


class Exact(Table):
    """A known solution. The run reports its errors, and takes from it the boundary values not listed."""

    field: tuple[Expression, ...] = Field(description="The field b.")
    multiplier: Expression = Field(0.0, description="The multiplier r.")


class CaseSettings(Settings):
    """curl(curl(b) / Rem) + grad(r) = f and div(b) = g, with b's tangential part given on the boundary."""

    flags: ClassVar[tuple[str, ...]] = (*Settings.flags, "Rem", "blocks")
    expression_keys: ClassVar[tuple[str, ...]] = ("Rem",)

    degree: int = Field(1, ge=1, le=5, description="Degree of the Nedelec and the Lagrange elements.")
    solver: Literal["auto", "direct", "dual", "primal", "natural"] = Field("auto", description="Solver.")
    blocks: Literal["exact", "multilevel"] = Field(
        "multilevel", description="How the preconditioner's two blocks are inverted."
    )
    weight: Positive | None = Field(
        None, description="Factor on the preconditioner's mass matrix. Default: 1 / (Rem diameter^2)."
    )
    Rem: Positive = Field(1.0, description="Magnetic Reynolds number.")
    source: tuple[Expression, ...] | None = Field(None, description="Source vector f. Default: zero.")
    divergence: Expression = Field(0.0, description="Divergence g of the field.")
    regions: dict[str, Region] = Field({}, description="Rem, source and divergence by region name or number.")
    boundaries: dict[str, Boundary] = Field(
        {}, description="Conditions by boundary name or number. Those not listed have no tangential field."
    )
    exact: Exact | None = Field(None, description="A known solution.")

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        for key in ("blocks", "weight"):
            if self.solver == "direct" and key in self.model_fields_set:
                raise ValueError(f"'{key}' belongs to the iterative solvers. Remove it, or change 'solver'")
        return self

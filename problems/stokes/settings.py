"""The case keys of Stokes flow, and those that Navier-Stokes shares."""

import math
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from problems.flow.settings import FlowSettings
from problems.toolkit.case.expressions import Expression
from problems.toolkit.case.settings import Placed, Positive, Table


class Region(Placed):
    """A region of fluid."""

    type: Literal["fluid"] = Field("fluid", description="Kind of region.")
    force: tuple[Expression, ...] | None = Field(None, description="Body force, added to the case's.")

    @model_validator(mode="before")
    @classmethod
    def _not_porous(cls, table: Any) -> Any:
        if isinstance(table, dict) and (table.get("type") == "porous" or "K" in table):
            raise ValueError("this problem has fluid only. Solve porous regions with darcy_stokes")
        return table


class Reference(Table):
    """The scales behind the Reynolds number and the force coefficients."""

    speed: Positive = Field(default=1.0, description="Reference speed.")
    length: Positive = Field(default=1.0, description="Reference length.")
    area: Positive | None = Field(
        default=None, description="Reference area; the length in 2D, its square in 3D."
    )


class Exact(Table):
    """A solution to measure errors against."""

    velocity: tuple[Expression, ...]
    pressure: Expression


class TaylorHoodSettings(FlowSettings):
    """A flow of density 1, whose viscosity is given as ``mu`` or through ``Re``."""

    flags: ClassVar[tuple[str, ...]] = (*FlowSettings.flags, "mu", "Re", "blocks")
    expression_keys: ClassVar[tuple[str, ...]] = ("mu",)

    degree: int = Field(2, ge=2, le=5, description="Degree of the velocity; the pressure has one less.")
    Re: Positive | None = Field(None, description="Reynolds number, which sets mu = speed * length / Re.")
    reference: Reference | None = Field(None, description="Scales for Re and the force coefficients.")
    blocks: Literal["exact", "multilevel"] | None = Field(
        None, description="Factorise the preconditioner's blocks, or apply multigrid (the default)."
    )
    leaky: bool = Field(False, description="Where a wall meets a moving boundary, the moving one holds.")
    force: tuple[Expression, ...] | None = Field(None, description="Force per unit volume.")
    regions: dict[str, Region] = Field({}, description="Body forces by region name or number.")
    exact: Exact | None = Field(None, description="Exact solution, for the summary's errors.")
    manufactured: bool = Field(
        False, description="Take the force and the velocity of unlisted boundaries from [exact]."
    )

    @property
    def viscosity(self) -> float:
        """``mu``, or the value that ``Re`` gives it."""
        scales = self.reference or Reference()
        return self.mu if self.Re is None else scales.speed * scales.length / self.Re

    @property
    def constants(self) -> dict[str, float]:
        return super().constants | {"mu": self.viscosity}

    @classmethod
    def override(cls, case: dict[str, Any], key: str, value: Any) -> None:
        if key in ("mu", "Re"):
            case.pop("Re" if key == "mu" else "mu", None)
        if key == "solver" and value == "direct":
            case.pop("blocks", None)
        super().override(case, key, value)

    @model_validator(mode="after")
    def _no_conflicts(self) -> Self:
        if (
            self.Re is not None
            and "mu" in self.model_fields_set
            and not math.isclose(self.mu, self.viscosity)
        ):
            raise ValueError("'mu' and 'Re' both set the viscosity. Give one of them")
        if self.blocks and self.solver == "direct":
            raise ValueError("'blocks' applies to the iterative solvers, not to 'direct'. Remove one of them")
        if self.manufactured and self.exact is None:
            raise ValueError("'manufactured' needs the table [exact], with 'velocity' and 'pressure'")
        if self.manufactured and (self.force or any(region.force for region in self.regions.values())):
            raise ValueError("'manufactured' sets the force. Remove 'force'")
        return self


class CaseSettings(TaylorHoodSettings):
    """A Stokes case."""

    solver: Literal["auto", "direct", "dual", "primal", "natural", "triangular"] = Field(
        "auto", description="Solver."
    )

"""The case keys of Darcy-Stokes flow."""

import re
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from problems.flow.settings import FlowSettings
from problems.toolkit.case.expressions import Expression
from problems.toolkit.case.settings import NonNegative, Number, Placed, Positive, Table

type Permeability = Expression | tuple[Expression, ...] | tuple[tuple[Expression, ...], ...]


class Region(Placed):
    """A region of free fluid or of porous material."""

    type: Literal["fluid", "porous"] = Field(description="What fills the region.")
    K: Permeability | None = Field(None, description="Permeability: a value, a diagonal or a matrix.")
    force: tuple[Expression, ...] | None = Field(None, description="Force per unit volume.")
    source: Expression | None = Field(None, description="Fluid added per unit volume and time.")

    @field_validator("K")
    @classmethod
    def _positive(cls, K: Permeability | None) -> Permeability | None:
        if any(isinstance(entry, float) and entry <= 0 for entry in (K if isinstance(K, tuple) else (K,))):
            raise ValueError("a permeability must be positive")
        return K

    @model_validator(mode="after")
    def _porous_keys(self) -> Self:
        for key in ("K", "source"):
            if self.type == "fluid" and getattr(self, key) is not None:
                raise ValueError(f"a fluid region has no '{key}'. Remove it, or set type = \"porous\"")
        return self


class Solution(Table):
    """A velocity and a pressure in closed form."""

    velocity: tuple[Expression, ...]
    pressure: Expression


class Exact(Table):
    """A solution to measure errors against."""

    fluid: Solution | None = None
    porous: Solution | None = None


class CaseSettings(FlowSettings):
    """A Darcy-Stokes case. Its expressions may use ``mu``, ``alpha`` and the case's own ``K``."""

    flags: ClassVar[tuple[str, ...]] = (*FlowSettings.flags, "structured", "K", "mu", "alpha", "rational_tol")
    expression_keys: ClassVar[tuple[str, ...]] = ("mu", "alpha", "K")

    degree: int = Field(2, ge=1, le=3, description="Degree of the velocity; the pressure has one less.")
    solver: Literal["auto", "direct", "block_diagonal", "multilevel"] = Field("auto", description="Solver.")
    K: Positive | None = Field(None, description="Permeability. As a flag, that of every porous region.")
    alpha: NonNegative = Field(1.0, description="Beavers-Joseph-Saffman coefficient.")
    rho: Positive | None = Field(None, description="Density of the fluid.")
    gravity: tuple[Number, ...] | None = Field(None, description="Acceleration of gravity. It needs 'rho'.")
    inertia: Literal[False] | None = Field(None, description="Only false: the flow is creeping.")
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
                    and region.get("type") == "porous"
                    and not _uses_K(region.get("K"))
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
            if region.type == "porous" and region.K is None and self.K is None:
                raise ValueError(f"the porous region '{name}' has no permeability. Give it a 'K'")
            if self.exact and getattr(self.exact, region.type) is None:
                raise ValueError(f"the region '{name}' needs the table [exact.{region.type}]")
            if self.manufactured and (region.force or region.source is not None):
                raise ValueError(f"'manufactured' sets the force and source of '{name}'. Remove its own")
        if self.gravity is not None and self.rho is None:
            raise ValueError("'gravity' needs the fluid's density. Give 'rho'")
        if self.gravity is not None and self.manufactured:
            raise ValueError("'manufactured' sets every force. Remove 'gravity'")
        if self.manufactured and self.exact is None:
            raise ValueError("'manufactured' needs the tables [exact.fluid] and [exact.porous]")
        return self


def _uses_K(value: Any) -> bool:
    """Whether a region's permeability, as read from a file, is written in terms of the case's ``K``."""
    if isinstance(value, list | tuple):
        return any(map(_uses_K, value))
    return isinstance(value, str) and re.search(r"\bK\b", value) is not None

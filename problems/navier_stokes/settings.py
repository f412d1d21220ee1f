"""The case keys of Navier-Stokes flow."""

from typing import ClassVar, Literal

from pydantic import Field

from problems.stokes.settings import TaylorHoodSettings


class CaseSettings(TaylorHoodSettings):
    """A Navier-Stokes case."""

    flags: ClassVar[tuple[str, ...]] = (*TaylorHoodSettings.flags, "max_newton_steps")

    solver: Literal["auto", "direct", "dual", "pcd", "triangular"] = Field(
        "auto", description="Solver of each Newton step."
    )
    max_newton_steps: int = Field(100, ge=1, description="Most Newton steps, continuation included.")

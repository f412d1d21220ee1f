"""The case keys of Navier-Stokes flow."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from problems.stokes.settings import TaylorHoodSettings


class CaseSettings(TaylorHoodSettings):
    """A Navier-Stokes case."""

    flags: ClassVar[tuple[str, ...]] = (*TaylorHoodSettings.flags, "max_newton_steps")
    petsc_names: ClassVar[dict[str, str]] = {
        "snes_rtol": "rtol", "snes_max_it": "max_newton_steps", "ksp_max_it": "max_iterations",
    }  # fmt: skip

    solver: Literal["auto", "direct", "dual", "pcd", "triangular"] = Field(
        "auto", description="Solver of each Newton step."
    )
    max_newton_steps: int = Field(100, ge=1, description="Most Newton steps, continuation included.")
    channel_correction: bool | None = Field(
        None, description="Add Darcy's law to the Schur complement. Default: for 'dual' and 'triangular'."
    )

    @model_validator(mode="after")
    def _correction_applies(self) -> Self:
        if self.channel_correction is not None and self.solver in ("auto", "direct"):
            raise ValueError("'channel_correction' needs the solver 'dual', 'pcd' or 'triangular'")
        return self

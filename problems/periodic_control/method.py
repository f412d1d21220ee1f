"""What the solvers of one harmonic have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

from problems.periodic_control.operators import Amplitude, Operators
from problems.periodic_control.pressure import pressure_inverses
from problems.periodic_control.settings import CaseSettings
from problems.toolkit.case.context import Context
from solvers.core.report import SolverReport
from solvers.papers.periodic_control.shifted_multigrid import ShiftedMultigrid


@dataclass(frozen=True)
class Harmonic:
    """The amplitudes of exp(i omega t), both laid out as states, and the linear solves that gave them."""

    omega: float
    state: Amplitude
    control: Amplitude
    reports: tuple[SolverReport, ...]


class Method(ABC):
    """A solver for one frequency after another. It keeps whatever does not depend on the frequency."""

    name: str
    exact_by_default = True
    weighted_pressures = False

    def __init__(self, operators: Operators, settings: CaseSettings, context: Context) -> None:
        self.operators, self.context, self.nu = operators, context, settings.nu
        self.control = context.control(settings)
        self.exact = self.is_exact(settings)
        self._multigrid: ShiftedMultigrid | None = None

    @classmethod
    def is_exact(cls, settings: CaseSettings) -> bool:
        """Whether the sub-solves are factorisations."""
        return settings.blocks == "exact" if settings.blocks else cls.exact_by_default

    @abstractmethod
    def solve(self, omega: float, load: Amplitude) -> Harmonic:
        """The optimal state and control for the target whose load vector, laid out as a state, is given."""

    def shifted_inverse(self, t: float) -> PETSc.PC:
        """(M + t K)^-1 for one component. It is valid until the next call."""
        operators = self.operators
        if self.exact:
            return operators.definite_factors(operators.scalar(1.0, t), "state_")
        if self._multigrid:
            self._multigrid.shift(t)
        else:
            self._multigrid = ShiftedMultigrid(
                operators.M, operators.K, operators.space, t=t, bcs=operators.bcs, prefix="state_"
            )
        return self._multigrid.as_pc(operators.M)

    @cached_property
    def pressure_inverses(self) -> tuple[PETSc.PC, PETSc.PC]:
        """Mp^-1 and Kp^-1."""
        return pressure_inverses(self.operators, exact=self.exact, weighted=self.weighted_pressures)

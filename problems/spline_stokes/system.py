"""From settings to the discrete problem."""

from dataclasses import dataclass, replace

import numpy as np

from problems.spline_stokes import data
from problems.spline_stokes.modal import ModalStokes
from problems.spline_stokes.neumann import balancing_pressure
from problems.spline_stokes.operators import (
    KroneckerViscosity,
    QuadratureViscosity,
    ViscousTerm,
    stokes_operator,
)
from problems.spline_stokes.penalty import choose_penalty
from problems.spline_stokes.settings import CaseSettings
from problems.spline_stokes.spaces import Spaces
from problems.spline_stokes.splines import Axis
from solvers.papers.hyper_power.matrix_free import SymmetricOperator
from solvers.papers.hyper_power.threads import Array


@dataclass(frozen=True, kw_only=True)
class System:
    """``operator`` x = ``load``, where x holds the velocity and minus the pressure."""

    spaces: Spaces
    viscosity: data.Formula
    penalty: float
    operator: SymmetricOperator
    load: Array

    def diagonalise(self) -> ModalStokes:
        return ModalStokes(self.spaces, self.viscosity, self.penalty)

    def without_weight(self, modal: ModalStokes) -> tuple["System", Array | float]:
        """The system less the load that a pressure balances, and what its solution's last field then lacks.

        The fluid's weight moves nothing, and could use up the whole tolerance.
        """
        x = np.zeros(self.load.size)
        x[self.spaces.velocity_size :] = pressure = balancing_pressure(modal, self.load)
        rest = self.load - self.operator.act(x, np.empty_like(x))
        if modal.residual_norm(rest) < modal.residual_norm(self.load):
            return replace(self, load=rest), pressure
        return self, 0.0


def create_spaces(settings: CaseSettings) -> Spaces:
    axes = []
    for a, (length, cells) in enumerate(zip(settings.lengths, settings.cells, strict=True)):
        no_slip = tuple(end for end in (0, 1) if not ((wall := settings.wall(a, end)) and wall.slip))
        axes.append(Axis(length, cells, settings.degree, no_slip))
    return Spaces(axes)


def discretise(settings: CaseSettings) -> System:
    spaces, viscosity = create_spaces(settings), data.viscosity(settings)
    penalty = choose_penalty(spaces, viscosity, settings.penalty)
    load = data.assemble_load(spaces, settings, penalty)
    viscous: ViscousTerm
    if settings.by_quadrature:
        viscous = QuadratureViscosity(spaces, viscosity, penalty)
    else:
        mu = viscosity(spaces.quadrature()[0]).item()
        viscous = KroneckerViscosity(spaces, mu, penalty)
    operator = stokes_operator(spaces, viscous)
    return System(spaces=spaces, viscosity=viscosity, penalty=penalty, operator=operator, load=load)

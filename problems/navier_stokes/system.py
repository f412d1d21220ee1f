"""The Navier-Stokes equations as Newton's method sees them."""

import logging
from collections.abc import Callable

import ufl
from dolfinx.fem.petsc import create_matrix
from petsc4py import PETSc

from problems.stokes.model import TaylorHood
from problems.toolkit.fem.compilation import compile_form

_LOG = logging.getLogger(__name__)

type Recipe = Callable[[PETSc.Mat], PETSc.PC]


def describe_stage(model: TaylorHood, t: float) -> str:
    """A value of the parameter, in terms of the key that the case gives."""
    settings = model.settings
    return f"Re = {t * settings.Re:.4g}" if settings.Re else f"{100 * t:.3g}% of the Reynolds number"


class NavierStokes:
    """A ``NonlinearSystem`` whose parameter is the density, and so a fraction of the Reynolds number."""

    def __init__(self, model: TaylorHood, recipe: Recipe) -> None:
        self._model, self._recipe = model, recipe
        u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
        inertia = model.convection(model.u, u, v) + model.convection(u, model.u, v)
        self._form = compile_form(model.viscous(u, v) + inertia, model.context)
        model.density.value = 0.0
        # Stored by nodes it is faster to fill and to apply, but PETSc cannot form P A P from that.
        storage = create_matrix(self._form, kind="aij" if model.constraints.oblique else "baij")
        self._unconstrained = model.assemble(self._form, out=storage)
        self._leading = model.constraints.square(self._unconstrained)
        self.jacobian = model.saddle_point(self._leading)

    def set_parameter(self, t: float) -> None:
        self._model.density.value = t
        if 0 < t < 1:
            _LOG.info("Newton's method needs a nearer start: solving for %s.", describe_stage(self._model, t))

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._model.context.stage("assemble"):
            self._model.residual(x, out)

    def linearise(self, x: PETSc.Vec) -> PETSc.PC:
        model = self._model
        if model.density.value > 0:  # the constructor has assembled the Stokes operator
            with model.context.stage("assemble"):
                model.set_state(x)
                leading = model.constraints.square(model.assemble(self._form, out=self._unconstrained))
                if leading is not self._leading:
                    leading.copy(self._leading, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                    leading.destroy()
        with model.context.stage("setup"):
            return self._recipe(self.jacobian)

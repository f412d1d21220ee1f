"""What drives the flow: differences of pressure, forces that are not uniform, and shear on the boundary."""

from collections.abc import Sequence

import numpy as np
import ufl

from problems.darcy_stokes.device.medium import Part
from problems.darcy_stokes.device.spaces import Array, Expr, Spaces
from problems.darcy_stokes.terms import Term
from problems.darcy_stokes.terms.viscosity import tangential
from problems.flow.boundaries import Facets
from problems.flow.compartments import OUTSIDE, Compartments
from problems.flow.hydrostatics import Hydrostatics


def pressure_steps(spaces: Spaces, compartments: Compartments, rest: Hydrostatics) -> Term:
    """The open boundaries and the uniform forces, as the steps that they leave in the pressure of rest."""
    faces, outflows = compartments.faces, spaces.divergence.outflows(compartments.faces)
    shares = np.where(compartments.outer == OUTSIDE, -1.0, -0.5)  # an inner facet is a face from either side

    def load() -> Array:
        loads = rest.excess[:, None] * outflows
        loads[rest.uneven] += spaces.moments(faces[rest.uneven], rest.variation)
        return spaces.basis.sum(loads * shares[:, None], spaces.basis.on_facets(faces))

    return Term(load=load, surface=True)


def body_force(spaces: Spaces, part: Part) -> Term:
    dx = spaces.dx(part.cells, 2 * spaces.degree + 3)
    form = spaces.compile(ufl.dot(part.force, ufl.TestFunction(spaces.basis.space)) * dx)
    return Term(load=spaces.load([form]), porous=part.porous)


def boundary_shear(spaces: Spaces, tractions: Sequence[tuple[Facets, Expr]]) -> Term:
    v, n, degree = ufl.TestFunction(spaces.basis.space), spaces.normal, 2 * spaces.degree + 4
    forms = [
        spaces.compile(ufl.dot(tangential(t, n), v) * spaces.ds(facets, degree)) for facets, t in tractions
    ]
    return Term(load=spaces.load(forms))

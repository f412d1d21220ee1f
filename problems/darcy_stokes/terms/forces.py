"""What drives the flow: differences of pressure, forces that are not uniform, and shear on the boundary."""

from collections.abc import Sequence

import numpy as np
import ufl

from problems.darcy_stokes.medium import Part
from problems.darcy_stokes.spaces import Expr, Spaces
from problems.darcy_stokes.terms import Term
from problems.darcy_stokes.terms.viscosity import tangential
from problems.flow.boundaries import Facets
from problems.flow.compartments import OUTSIDE, Compartments
from problems.flow.hydrostatics import Hydrostatics


def pressure_steps(spaces: Spaces, compartments: Compartments, rest: Hydrostatics) -> Term:
    """The open boundaries and the uniform forces, as the steps that they leave in the pressure of rest."""
    faces, rule = compartments.faces, rest.rule
    loads = rest.excess[:, None] * spaces.divergence.outflows(faces)
    weighted = rest.variation * rule.weights
    loads[rest.uneven] += spaces.divergence.moments(faces[rest.uneven], weighted, rule.points, rule.normals)
    # A facet between two compartments is a face of each.
    loads *= np.where(compartments.outer == OUTSIDE, -1.0, -0.5)[:, None]
    return Term(load=spaces.basis.sum(loads, spaces.basis.on_facets(faces)))


def body_force(spaces: Spaces, part: Part) -> Term:
    dx = spaces.dx(part.cells, 2 * spaces.degree + 3)
    load = spaces.load([ufl.dot(part.force, ufl.TestFunction(spaces.basis.space)) * dx])
    return Term(load=load, porous=part.porous)


def boundary_shear(spaces: Spaces, tractions: Sequence[tuple[Facets, Expr]]) -> Term:
    v, n, degree = ufl.TestFunction(spaces.basis.space), spaces.normal, 2 * spaces.degree + 4
    forms = (ufl.dot(tangential(t, n), v) * spaces.ds(facets, degree) for facets, t in tractions)
    return Term(load=spaces.load(forms))

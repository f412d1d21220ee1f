"""Integrals and the divergence: in the plane, in space, or over a body of revolution about the x axis."""

from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from meshes.domain import Domain
from problems.flow.axis import axis_facets
from problems.toolkit.fem.integrals import Revolved


class Measures:
    """Calling it revolves a measure, if the case is ``revolved``. That adds ``degree``. Collective."""

    def __init__(self, domain: Domain, revolved: bool) -> None:
        self.revolved, self.degree = revolved, int(revolved)
        self.axis = axis_facets(domain) if revolved else np.empty(0, np.int32)
        self._radius = ufl.SpatialCoordinate(domain.mesh)[1]

    def __call__(self, measure: ufl.Measure) -> Any:
        return Revolved(measure) if self.revolved else measure

    def div(self, vector: Expr) -> Expr:
        """The divergence."""
        return ufl.div(vector) + vector[1] / self._radius if self.revolved else ufl.div(vector)

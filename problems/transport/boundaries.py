"""The boundary conditions of a transport case."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.flow.boundaries import Patch, describe_boundaries, facets_of, resolve_boundaries
from problems.toolkit.fem.symbolic import Scope
from problems.transport.coefficients import uses_time
from problems.transport.settings import CaseSettings

_WORDS = {
    "value": "concentration {}",
    "flux": "outward diffusive flux {}",
    "inflow": "fluid enters with concentration {}",
    "wall": "no diffusive flux",
}


@dataclass(frozen=True)
class _Condition:
    kind: str
    value: float | str


class Boundaries:
    """Disjoint patches that cover the boundary, and the dofs whose value they fix. Collective.

    ``fixed`` lists the owned ones. Where two values meet, the boundary listed first holds.
    """

    def __init__(
        self, domain: Domain, settings: CaseSettings, space: fem.FunctionSpace, scope: Scope
    ) -> None:
        self._domain, self._space, self._scope = domain, space, scope
        conditions = {name: _Condition(*b.given.popitem()) for name, b in settings.boundaries.items()}
        *listed, rest = resolve_boundaries(domain, conditions)
        self._keys = [patch.key for patch in listed] + ["boundary_value"]
        if settings.boundary_value is not None:
            rest = replace(rest, kind="value", value=settings.boundary_value)
        self.patches = (*listed, rest)
        self._data = {
            patch: scope(patch.value, key, shape=(), facets=patch.facets)
            for patch, key in zip(self.patches, self._keys, strict=True)
            if patch.value is not None
        }
        self._dofs = {
            patch: fem.locate_dofs_topological(space, domain.dim - 1, patch.facets)
            for patch in self.patches
            if patch.kind == "value"
        }
        dofs = np.unique(np.concatenate([np.empty(0, np.int32), *self._dofs.values()]))
        self.homogeneous = fem.dirichletbc(np.float64(0.0), dofs, space)
        self.fixed: NDArray[np.int32] = dofs[dofs < space.dofmap.index_map.size_local]

    def facets(self, *kinds: str) -> NDArray[np.int32]:
        """The facets with one of these conditions."""
        return facets_of(self.patches, *kinds)

    def given_flux(self, patch: Patch, normal_velocity: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """The part of the outward flux that does not depend on the solution, on a flux or inflow patch."""
        return self._data[patch] * (ufl.min_value(normal_velocity, 0.0) if patch.kind == "inflow" else 1.0)

    def impose(self, u: NDArray[np.float64]) -> NDArray[np.float64]:
        """A copy of the owned values, with the boundary values of the present time."""
        u = u.copy()
        for patch, dofs in reversed(self._dofs.items()):
            owned = dofs[dofs < len(u)]
            uniform = isinstance(patch.value, float)
            u[owned] = patch.value if uniform else self._scope.evaluate(patch.value, self._points[owned].T)
        return u

    def check_at_present_time(self) -> None:
        """Raise ``CaseError`` if data that depend on time are not finite now."""
        for patch, key in zip(self.patches, self._keys, strict=True):
            if patch.value is not None and uses_time(patch.value):
                self._scope.check(patch.value, key, facets=patch.facets)

    def describe(self) -> dict[str, str]:
        """What each boundary got, in words."""
        return describe_boundaries(self._domain, self.patches, words=_WORDS)

    @cached_property
    def _points(self) -> NDArray[np.float64]:
        return self._space.tabulate_dof_coordinates()

"""The boundary conditions of a transport case."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from meshes.domain import Domain
from problems.flow.boundaries import Patch, anywhere, describe_boundaries, facets_of, resolve_boundaries
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.symbolic import Scope
from problems.transport.coefficients import uses_time
from problems.transport.settings import CaseSettings

_WORDS = {
    "value": "concentration {}",
    "flux": "outward diffusive flux {}",
    "inflow": "fluid enters with concentration {}",
    "wall": "no diffusive flux",
    "membrane": "membrane of permeance {}",
}


@dataclass(frozen=True)
class _Condition:
    kind: str
    value: float | str


class Boundaries:
    """Disjoint patches that cover the boundary, and the dofs whose value they fix. Collective.

    ``fixed`` lists the owned ones. Where two values meet, the boundary listed first holds.
    ``membranes`` are the patches on which a membrane holds the solute back. Neither they nor the facets
    ``exempt`` get the case's ``boundary_value``.
    """

    def __init__(
        self,
        domain: Domain,
        settings: CaseSettings,
        space: fem.FunctionSpace,
        scope: Scope,
        membranes: Sequence[Patch],
        exempt: NDArray[np.int32],
    ) -> None:
        self._domain, self._space, self._scope = domain, space, scope
        conditions = {name: _Condition(*b.given.popitem()) for name, b in settings.boundaries.items()}
        *listed, rest = resolve_boundaries(domain, conditions)
        for membrane in membranes:
            _refuse_overlap(domain, membrane, listed)
        rest = replace(rest, facets=np.setdiff1d(rest.facets, facets_of(membranes, "membrane")))
        self._keys = {patch: patch.key for patch in listed}
        if settings.boundary_value is not None:
            listed.append(replace(rest, facets=np.intersect1d(rest.facets, exempt)))
            rest = Patch(rest.name, "value", settings.boundary_value, np.setdiff1d(rest.facets, exempt))
            self._keys[rest] = "boundary_value"
        self.patches = (*listed, *membranes, rest)
        self._data = {
            patch: scope(patch.value, key, shape=(), facets=patch.facets) for patch, key in self._keys.items()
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
        for patch, key in self._keys.items():
            if uses_time(patch.value):
                self._scope.check(patch.value, key, facets=patch.facets)

    def describe(self) -> dict[str, str]:
        """What each boundary got, in words."""
        return describe_boundaries(self._domain, self.patches, words=_WORDS)

    @cached_property
    def _points(self) -> NDArray[np.float64]:
        return self._space.tabulate_dof_coordinates()


def _refuse_overlap(domain: Domain, membrane: Patch, listed: Sequence[Patch]) -> None:
    for patch in listed:
        if anywhere(domain.mesh, np.isin(patch.facets, membrane.facets)):
            raise CaseError(
                f"boundaries.{patch.name} and membranes.{membrane.name} set two conditions on the same "
                "facets. Remove one; a membrane takes the concentration beyond it as 'behind'."
            )

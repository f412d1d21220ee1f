"""Where a case's membranes lie, and integrals over them."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from meshes.domain import Domain, Group, matches
from meshes.interface import sides
from meshes.names import did_you_mean
from meshes.sheets import find_sheets
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.facets import side_nodes
from problems.toolkit.fem.quadrature import FacetRule
from problems.transport.measures import Measures
from problems.transport.sites import Array, Sites


def membrane_group(domain: Domain, name: str) -> Group:
    """The facets of this name, inside the mesh or on its boundary."""
    groups = domain.interior + domain.boundaries
    if found := matches(groups, name):
        return found[0]
    if matches(domain.regions, name):
        raise CaseError(
            f"The membrane '{name}' is a group of cells, but a membrane is a surface. Name a group of "
            f"facets, or give the meshed layer its own 'nu' in regions.{name}."
        )
    labels = [group.label for group in groups]
    raise CaseError(
        f"The mesh has no group of facets for the membrane '{name}'.{did_you_mean(name, labels)} "
        f"It has: {', '.join(labels) or 'none'}."
    )


class Surface:
    """A membrane's owned facets. An array "on the sites" has a row for each, with a column for each node.

    It has two sides inside the mesh, and one on the boundary. Its normal points away from the first.
    ``sheet`` numbers the pieces that are oriented alike. Construction and integrals are collective.
    """

    def __init__(self, domain: Domain, group: Group, measures: Measures, degree: int) -> None:
        self.group, self.exterior = group, group in domain.boundaries
        self._mesh, self._measures, self._degree = domain.mesh, measures, degree
        self.facets = group.entities[
            group.entities < self._mesh.topology.index_map(domain.dim - 1).size_local
        ]
        if self.exterior:
            self._sides = [sides(self._mesh, self.facets)]
            self.sheet, self.sheets = np.zeros(len(self.facets), np.int32), 1
        else:
            found = find_sheets(self._mesh, self.facets)
            self._sides, self.sheet, self.sheets = [found.front, found.back], found.sheet, found.count
        self._whole = whole = fem.functionspace(self._mesh, ("Lagrange", degree))
        self._broken = fem.functionspace(self._mesh, ("DG", degree))
        local = side_nodes(whole)[self._sides[0][:, 1]]
        self._nodes = whole.dofmap.list[self._sides[0][:, :1], local]
        self._local = [
            (self._nodes[:, :, None] == whole.dofmap.list[side[:, :1]]).argmax(axis=2) for side in self._sides
        ]
        self._one = fem.Constant(self._mesh, 1.0)
        self.areas = self.moments(self._one)()

    @cached_property
    def points(self) -> Array:
        """The coordinates of the sites, one site to a column."""
        return self._whole.tabulate_dof_coordinates()[self._nodes.ravel()].T

    def to_centres(self, side: int) -> Array:
        """By axis, the way from each site to the centre of its cell on one side."""
        geometry, shape = self._mesh.geometry, self.areas.shape
        centres = geometry.x[geometry.dofmaps[0][self._sides[side][:, 0]]].mean(axis=1)
        return (centres.T[..., None] - self.points.reshape(3, *shape))[: geometry.dim]

    def sites(self, space: fem.FunctionSpace) -> list[Sites]:
        """The dofs on each side, in a Lagrange space of the surface's degree."""
        return [
            Sites(space, space.dofmap.list[side[:, :1], local])
            for side, local in zip(self._sides, self._local, strict=True)
        ]

    def per_sheet(self, values: Array) -> Array:
        """The sum of values on the sites over each sheet."""
        return self._mesh.comm.allreduce(np.bincount(self.sheet, values.sum(axis=1), self.sheets) * 1.0)

    def moments(self, integrand: Expr, side: int = 0, *, weighted: bool = True) -> Callable[[], Array]:
        """A function that integrates a trace from one side against the basis function of each site."""
        pairs, comm = self._sides[side], self._mesh.comm
        dofs = self._broken.dofmap.list[pairs[:, :1], self._local[side]]
        # Two facets of one cell share dofs, so they go into different forms.
        order = np.argsort(pairs[:, 0], kind="stable")
        turn = np.empty(len(pairs), int)
        turn[order] = np.arange(len(pairs)) - np.searchsorted(pairs[order, 0], pairs[order, 0])
        forms = []
        for chosen in (turn == k for k in range(max(comm.allgather(turn.max(initial=0))) + 1)):
            data = [(1, pairs[chosen].ravel())]
            ds = ufl.ds(1, domain=self._mesh, subdomain_data=data, degree=2 * self._degree + 3)
            measure = self._measures(ds) if weighted else ds
            forms.append((chosen, compile_form(integrand * ufl.TestFunction(self._broken) * measure)))

        def integrate() -> Array:
            values = np.empty(dofs.shape)
            for chosen, form in forms:
                values[chosen] = fem.assemble_vector(form).array[dofs[chosen]]
            return values

        return integrate

    def projection(self, integrand: Expr) -> Callable[[], Array]:
        """A function that gives, on the sites, the L2 projection of the first side's trace on each facet."""
        moments = self.moments(integrand, weighted=False)
        return lambda: self._project(moments()) / self._projected_one

    @cached_property
    def _projected_one(self) -> Array:
        return self._project(self.moments(self._one, weighted=False)())

    def _project(self, moments: Array) -> Array:
        return np.einsum("fij,fj->fi", self._inverse_masses, moments)

    @cached_property
    def _inverse_masses(self) -> NDArray[np.float64]:
        element, rule = self._whole.element.basix_element, FacetRule.of_degree(self._mesh.basix_cell(), 4)
        tables = [
            element.tabulate(0, points)[0, :, :, 0][:, nodes]
            for points, nodes in zip(rule.points, side_nodes(self._whole), strict=True)
        ]
        return np.linalg.inv([table.T * rule.weights @ table for table in tables])[self._sides[0][:, 1]]


def find_surfaces(
    domain: Domain, names: Iterable[str], measures: Measures, degree: int
) -> dict[str, Surface]:
    """The surface of each membrane, by its group's label. Collective."""
    groups = {group.label: group for group in (membrane_group(domain, name) for name in names)}
    seen: list[Group] = []
    for group in groups.values():
        for other in seen:
            if domain.comm.allreduce(np.intersect1d(group.entities, other.entities).size):
                raise CaseError(
                    f"The membranes '{other.label}' and '{group.label}' overlap. "
                    "Remove one, or make the groups disjoint in the mesh."
                )
        seen.append(group)
    return {label: Surface(domain, group, measures, degree) for label, group in groups.items()}

"""The case's membranes, as facets of the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from meshes.domain import Domain, matches
from meshes.names import did_you_mean
from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.settings import MembraneTable
from problems.flow.boundaries import Facets, anywhere, exterior_facets
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.groups import first_holders
from problems.toolkit.fem.symbolic import Scope


@dataclass(frozen=True, eq=False)
class Membrane:
    """``facets`` are sorted and include ghosts. An ``exterior`` membrane has the ``pressure`` behind it."""

    label: str
    facets: Facets
    permeance: float
    exterior: bool
    pressure: float | str | None


def find_membranes(domain: Domain, tables: Mapping[str, MembraneTable], scope: Scope) -> dict[str, Membrane]:
    """Collective."""
    found, groups = {}, domain.interior + domain.boundaries
    for name, table in tables.items():
        key, named = f"membranes.{name}", matches(groups, name)
        if not named and matches(domain.regions, name):
            raise CaseError(
                f"'{name}' is a group of cells, and {key} needs a group of facets. Tag the surface, or "
                f'give [regions.{name}] type = "porous" and a K.'
            )
        if len(named) != 1:
            labels = [group.label for group in groups]
            raise CaseError(
                f"The mesh has {'several groups' if named else 'no group'} of facets '{name}' for {key}."
                f"{did_you_mean(name, labels)} It has: {', '.join(labels) or 'none'}."
            )
        facets = named[0].entities
        outside = np.isin(facets, exterior_facets(domain.mesh))
        if (exterior := anywhere(domain.mesh, outside)) and anywhere(domain.mesh, ~outside):
            raise CaseError(
                f"{key} lies partly inside the mesh and partly on its outside. Make it two groups."
            )
        permeance = scope.number(table.permeance, f"{key}.permeance")
        if permeance < 0:
            raise CaseError(f"{key}.permeance must not be negative, but is {permeance:g}.")
        if exterior and permeance and table.pressure is None:
            raise CaseError(f"{key} lies on the outside of the mesh. Give the 'pressure' behind it.")
        if table.pressure is not None:
            if not exterior:
                raise CaseError(
                    f"{key} lies inside the mesh, which gives both its pressures. Remove 'pressure'."
                )
            scope(table.pressure, f"{key}.pressure", shape=(), facets=facets)
        found[name] = Membrane(named[0].label, facets, permeance, exterior, table.pressure)
    if found:
        facets_of = {name: membrane.facets for name, membrane in found.items()}
        first_holders(domain, domain.dim - 1, facets_of, agree=lambda *_: False, conflict="two membranes")
    return found


def permeances(domain: Domain, membranes: Mapping[str, Membrane]) -> Array:
    """By local facet. It is infinite where there is no membrane."""
    domain.mesh.topology.create_entities(domain.dim - 1)
    facets = domain.mesh.topology.index_map(domain.dim - 1)
    result = np.full(facets.size_local + facets.num_ghosts, np.inf)
    for membrane in membranes.values():
        result[membrane.facets] = membrane.permeance
    return result

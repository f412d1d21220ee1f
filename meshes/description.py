"""A mesh file in figures, as plain data."""

from pathlib import Path
from typing import Any

import numpy as np

from meshes.arrays import Indices, Members, sorted_unique
from meshes.formats.files import read_arrays
from meshes.formats.options import Options
from meshes.preparation.elements import Notes


def describe(
    path: Path | str,
    *,
    facets: Path | str | None = None,
    region_field: str | None = None,
    mesh_size: float | None = None,
) -> dict[str, Any]:
    """The size, extent and groups of a mesh file, and which regions touch. Runs on one process.

    Lengths, areas and volumes are those of the cells with their sides straightened. ``worst_quality`` is 1
    for regular simplices and 0 for flat ones. The options are those of ``read``.
    """
    notes = Notes()
    arrays, incidence = read_arrays(Path(path), notes, Options.given(facets, region_field, mesh_size))
    corners = arrays.dim + 1
    inside = np.zeros((len(arrays.regions), len(arrays.cells)), dtype=bool)
    for row, region in zip(inside, arrays.regions, strict=True):
        row[region.indices] = True

    def name(group: Members) -> dict[str, Any]:
        return {"number": group.number, "name": group.name, "label": group.label}

    def extent(slots: Indices) -> dict[str, Any]:
        return {"facets": len(slots), "measure": float(incidence.areas(slots).sum())}

    def facet_group(group: Members) -> dict[str, Any]:
        touched = np.flatnonzero(inside[:, group.indices // corners].any(axis=1))
        once = group.indices[incidence.twin[group.indices] < group.indices]
        middles = arrays.points[incidence.facets[once]].mean(axis=1)
        centre = np.average(middles, axis=0, weights=incidence.areas(once))
        centre[abs(centre) < 1e-12 * abs(middles).max()] = 0.0
        regions = [arrays.regions[i].label for i in touched]
        return name(group) | extent(once) | {"regions": regions, "centre": centre.tolist()}

    contacts = []
    for i, region in enumerate(arrays.regions):
        slots = (region.indices[:, None] * corners + np.arange(corners)).ravel()
        rim = slots[(incidence.twin[slots] >= 0) & ~inside[i, incidence.twin[slots] // corners]]
        across = inside[:, incidence.twin[rim] // corners] & ~inside[:, rim // corners]
        contacts += [
            {"regions": [region.label, arrays.regions[j].label]} | extent(rim[across[j]])
            for j in np.flatnonzero(across.any(axis=1))
            if j > i
        ]

    untagged = incidence.twin < 0
    for boundary in arrays.boundaries:
        untagged[boundary.indices] = False
    volumes = abs(incidence.signed_volumes)
    return {
        "dim": arrays.dim,
        "order": arrays.order,
        "cell_type": "triangle" if arrays.dim == 2 else "tetrahedron",
        "cells": len(arrays.cells),
        "vertices": len(sorted_unique(incidence.cells)),
        "bounds": [arrays.points.min(axis=0).tolist(), arrays.points.max(axis=0).tolist()],
        "edge_lengths": [float(incidence.edge_lengths.min()), float(incidence.edge_lengths.max())],
        "worst_quality": float(incidence.qualities.min()),
        "pieces": arrays.pieces,
        "regions": [
            name(region) | {"cells": len(region.indices), "measure": float(volumes[region.indices].sum())}
            for region in arrays.regions
        ],
        "boundaries": [facet_group(group) for group in arrays.boundaries],
        "interior": [facet_group(group) for group in arrays.interior],
        "untagged_boundary_facets": int(untagged.sum()),
        "contacts": contacts,
        "fields": notes.fields,
        "notes": [text for _, text in notes.entries],
    }

"""What ``--check`` finds, as check.json and on the terminal."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.case import SUMMARY_FORMAT, find_problem
from app.check.drawing import draw_case
from app.check.groups import corners_of, facet_groups
from app.output.publish import check_destination, listing, publishing
from app.output.tables import plain, write_json
from app.run import collected_warnings
from app.terminal import Terminal, show, table
from meshes.collective import on_root
from meshes.domain import Domain
from problems.toolkit.case.context import Context
from problems.toolkit.case.memory import available_bytes, peak_megabytes, warn_if_too_large
from problems.toolkit.case.settings import Settings
from problems.toolkit.fem.probes import Probes

_INDEX = "check.json"
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def check_case(
    command: str, settings: Settings, out: Path, *, picture: bool, context: Context
) -> dict[str, Any]:
    """Write check.json and check.png beside any results in ``out``, and return the former. Collective."""
    comm, out = context.comm, out.absolute()
    check_destination(out, comm)
    with collected_warnings() as warnings:
        preview = find_problem(command).preview(settings, context)
        domain, dim, needed = preview.domain, preview.domain.dim, preview.needed_bytes
        Probes(domain.mesh, settings.probes)  # refuses one that is outside
        warn_if_too_large(needed or 0, comm)
    boundaries = facet_groups(domain)
    is_real = preview.cells is None
    found = {
        "format": SUMMARY_FORMAT,
        "problem": command,
        "dim": dim,
        "bounds": domain.bounds,
        "cells": preview.cells or domain.mesh.topology.index_map(dim).size_global,
        "unknowns": preview.unknowns,
        "expected_memory_mb": None if needed is None else round(peak_megabytes(comm) + needed / 2**20),
        "free_memory_mb": available_bytes(comm) // 2**20,
        "regions": _groups(
            domain, dim, {g.label: g.entities for g in domain.regions}, preview.regions, is_real
        ),
        "boundaries": _groups(domain, dim - 1, boundaries, preview.boundaries, is_real),
        "warnings": warnings,
    }
    with publishing(out, _INDEX, comm) as draft:
        if picture:
            draw_case(draft / "check.png", preview, boundaries, settings)

        def write() -> dict[str, Any]:
            content = plain(found | {"files": listing(draft, _INDEX)})
            write_json(draft / _INDEX, content)
            return content

        return on_root(comm, write)


def _groups(
    domain: Domain, dim: int, groups: Mapping[str, NDArray[np.int32]], data: Mapping[str, str], counted: bool
) -> dict[str, Any]:
    """Each group's count, its measure with the sides straightened, and its data."""
    sums = np.zeros((len(groups), 2))
    for row, entities in zip(sums, groups.values(), strict=True):
        sides = np.diff(corners_of(domain, dim, entities), axis=1)
        row[:] = len(sides), np.sqrt(abs(np.linalg.det(sides @ sides.mT))).sum() / math.factorial(dim)
    return {
        label: {"count": int(count) if counted else None, "measure": measure, "data": data.get(label, "")}
        for label, (count, measure) in zip(groups, domain.comm.allreduce(sums), strict=True)
    }


def print_findings(terminal: Terminal, found: dict[str, Any], out: Path) -> None:
    dim = found["dim"]
    terminal.print(f"{found['problem']}: {dim}D, {found['cells']:,} cells", "bold")
    ends = zip("xyz", *found["bounds"], strict=False)
    terminal.print("Extent: " + ", ".join(f"{x} from {show(low)} to {show(high)}" for x, low, high in ends))
    for key, columns in (
        ("regions", ["region", "cells", _MEASURES[dim], "data"]),
        ("boundaries", ["boundary", "facets", _MEASURES[dim - 1], "condition"]),
    ):
        terminal.print()
        terminal.print(table(columns, ([label, *group.values()] for label, group in found[key].items())))
    terminal.print()
    if found["unknowns"] and found["expected_memory_mb"]:
        terminal.print(
            f"Expect {found['unknowns']:,} unknowns and about {_gigabytes(found['expected_memory_mb'])} of "
            f"memory; {_gigabytes(found['free_memory_mb'])} are free."
        )
    terminal.print(f"Nothing was solved. In {out}: {', '.join(found['files'])}")


def _gigabytes(megabytes: float) -> str:
    return f"{megabytes / 1024:,.1f} GB"

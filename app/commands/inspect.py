"""``inspect``: what a case file needs to know about a mesh."""

import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

import click

from app.output.tables import plain
from app.paths import locate
from app.terminal import Terminal, show, table
from meshes.collective import on_root
from meshes.description import describe

_MEASURES = {1: "length", 2: "area", 3: "volume"}


@click.command("inspect")
@click.argument("mesh")
@click.option("--json", "as_json", is_flag=True, help="Print the description as JSON.")
@click.option("--facets", metavar="FILE", help="A second file, with the tags of the facets.")
@click.option("--region-field", metavar="NAME", help="The cell field that holds the regions.")
@click.option("--mesh-size", type=float, metavar="NUMBER", help="Cell size for a STEP or BREP file.")
def command(mesh: str, as_json: bool, facets: str | None, **options: Any) -> None:
    """Describe a mesh file: its size, its groups, its fields and which regions touch."""
    with Terminal(quiet=as_json) as terminal:
        options["facets"] = facets and locate(facets, Path())
        found = plain(on_root(MPI.COMM_WORLD, lambda: describe(locate(mesh, Path()), **options)))
    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        _print(terminal, mesh, found)


def _print(terminal: Terminal, name: str, found: dict[str, Any]) -> None:
    dim = found["dim"]
    terminal.print(
        f"{name}: {dim}D, {found['cells']:,} cells ({found['cell_type']}, order {found['order']}), "
        f"{found['vertices']:,} vertices",
        "bold",
    )
    ranges = (
        f"{axis} from {show(low)} to {show(high)}"
        for axis, low, high in zip("xyz", *found["bounds"], strict=False)
    )
    terminal.print(f"Extent: {', '.join(ranges)}")
    (shortest, longest), quality = found["edge_lengths"], found["worst_quality"]
    terminal.print(f"Edges from {shortest:.3g} to {longest:.3g} long; worst cell quality {quality:.2g} of 1")
    for heading, groups, count, measure in (
        ("region", found["regions"], "cells", _MEASURES[dim]),
        ("boundary", found["boundaries"], "facets", _MEASURES[dim - 1]),
        ("interior group", found["interior"], "facets", _MEASURES[dim - 1]),
    ):
        if groups:
            columns = [heading, "number", count, measure] + ["touches", "centre"] * (count == "facets")
            rows = (
                (
                    group["label"],
                    group["number"],
                    group[count],
                    group["measure"],
                    ", ".join(group.get("regions", ())),
                    ", ".join(f"{x:.4g}" for x in group.get("centre", ())),
                )
                for group in groups
            )
            terminal.print()
            terminal.print(table(columns, (row[: len(columns)] for row in rows)))
    terminal.print()
    if found["contacts"]:
        contacts = ((" and ".join(c["regions"]), c["facets"], c["measure"]) for c in found["contacts"])
        terminal.print(table(["regions that touch", "facets", _MEASURES[dim - 1]], contacts))
        terminal.print()
    elif len(found["regions"]) > 1:
        terminal.print("No two regions touch.")
    if found["pieces"] > 1:
        terminal.print(f"The mesh is in {found['pieces']:,} unconnected pieces.")
    if found["untagged_boundary_facets"]:
        terminal.print(f"{found['untagged_boundary_facets']:,} boundary facets are in no group.")
    if found["fields"]:
        terminal.print(f"Fields: {', '.join(found['fields'])}")
    for note in found["notes"]:
        terminal.print(note)

"""check.png: the regions, the boundaries, the probes and the lines, with a key to their data."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from app.check.groups import UNNAMED, corners_of
from app.output.plotting import saved_figure
from app.output.raster import Image, Plane, Raster, choose_plane
from app.output.sampling import Reals
from app.output.xdmf import REGION
from meshes.collective import on_root
from meshes.domain import Domain
from problems.toolkit.case.preview import Preview
from problems.toolkit.case.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REGION_COLOURS = ("#cfe3f5", "#f7d3a6", "#c4e5bd", "#e3cdee", "#f5f0b0", "#f3c4c8", "#d9c8b4", "#bfe8e4")
_BOUNDARY_COLOURS = ("#1f62c4", "#d62728", "#2b9a3e", "#8e44ad", "#e67e00", "#00a3a3", "#d6479b", "#7a5230")
_GREY = "0.6"
_MOST_KEYS = 12


def draw_case(
    path: Path, preview: Preview, boundaries: Mapping[str, NDArray[np.int32]], settings: Settings
) -> None:
    """A 3D case gets a slice through its regions, and its boundaries from two opposite sides. Collective."""
    domain = preview.domain
    plane, regions = _region_image(domain)
    mine = [corners_of(domain, domain.dim - 1, facets) for facets in boundaries.values()]
    gathered = domain.comm.gather(mine) or []
    facets = [np.concatenate(parts) for parts in zip(*gathered, strict=True)]
    colours = [
        _GREY if label == UNNAMED else _pick(_BOUNDARY_COLOURS, index)
        for index, label in enumerate(boundaries)
    ]

    def draw() -> None:
        heights = [min(4.5, 8 / plane.aspect) + 0.7] + [4.0] * (domain.dim == 3)
        keys = [
            _key("regions", [g.label for g in domain.regions], preview.regions, _REGION_COLOURS),
            _key("boundaries", list(boundaries), preview.boundaries, colours),
        ]
        heights.append(0.4 + 0.19 * max(sum(t.count("\n") + 1 for t in key["labels"]) for key in keys))
        with saved_figure(path, (9.0, sum(heights)), layout="constrained") as figure:
            grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
            axes = figure.add_subplot(grid[0, :])
            _draw_regions(axes, plane, regions)
            if domain.dim == 2:
                _draw_edges(axes, facets, colours)
                _draw_places(axes, settings)
            for side in range(2 * (domain.dim == 3)):
                solid = figure.add_subplot(grid[1, side], projection="3d", computed_zorder=False)
                _draw_faces(solid, domain.bounds, facets, colours, side)
                _draw_places(solid, settings)
            for column, key in enumerate(keys):
                room = figure.add_subplot(grid[-1, column])
                room.set_axis_off()
                room.legend(**key, loc="upper left", alignment="left", borderaxespad=0).set_in_layout(False)

    on_root(domain.comm, draw)


def _pick(colours: Sequence[str], index: int) -> str:
    return colours[index % len(colours)]


def _region_image(domain: Domain) -> tuple[Plane, Image]:
    """On the first rank, each pixel's position in the list of regions. Of two that overlap, the smaller."""
    field = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    owned = domain.mesh.topology.index_map(domain.dim).size_local
    sizes = domain.comm.allreduce(np.array([(group.entities < owned).sum() for group in domain.regions]))
    for index in np.argsort(-sizes):
        field.x.array[field.function_space.dofmap.list[domain.regions[index].entities, 0]] = index
    raster = Raster(domain.mesh, choose_plane(domain.mesh, {REGION: field}))
    images = raster.images(raster.sample({REGION: field}))
    return raster.plane, images.get(REGION, np.full((1, 1, 1), np.nan))[..., 0].round()


def _key(title: str, labels: list[str], data: Mapping[str, str], colours: Sequence[str]) -> dict[str, Any]:
    from matplotlib.patches import Patch

    texts = [f"{label}: {data[label]}" if data.get(label) else label for label in labels[:_MOST_KEYS]]
    return {
        "title": title + (f" ({len(texts)} of {len(labels):,})" if len(texts) < len(labels) else ""),
        "handles": [Patch(color=_pick(colours, index)) for index in range(len(texts))],
        "labels": [textwrap.fill(text, 62, max_lines=3, placeholder=" ...") for text in texts],
    }


def _draw_regions(axes: Axes, plane: Plane, regions: Image) -> None:
    from matplotlib.colors import ListedColormap

    count = len(_REGION_COLOURS)
    style: dict[str, Any] = {"cmap": ListedColormap(_REGION_COLOURS), "vmin": -0.5, "vmax": count - 0.5}
    axes.imshow(regions % count, origin="lower", extent=plane.extent, interpolation="nearest", **style)
    left, right, bottom, top = plane.extent
    stretch = (right - left) / (top - bottom) / plane.aspect
    notes = (
        []
        if plane.normal is None
        else [f"slice at {'xyz'[plane.normal]} = {plane.bounds[:, plane.normal].mean():.4g}"]
    )
    notes += [] if np.isclose(stretch, 1) else ["stretched"]
    axes.set(aspect=stretch, xlabel="xyz"[plane.axes[0]], ylabel="xyz"[plane.axes[1]], title=", ".join(notes))
    dx, dy = 0.02 * (right - left) / plane.aspect**0.5, 0.02 * (top - bottom) * plane.aspect**0.5
    axes.set(xlim=(left - dx, right + dx), ylim=(bottom - dy, top + dy))


def _draw_edges(axes: Axes, facets: list[Reals], colours: list[str]) -> None:
    from matplotlib.collections import LineCollection

    # The largest first, so that a group that is part of another stays in sight.
    for edges, colour in sorted(zip(facets, colours, strict=True), key=lambda pair: -len(pair[0])):
        lines = LineCollection(list(edges), colors=colour, linewidths=2.5, capstyle="round")
        axes.add_collection(lines, autolim=False)


def _draw_faces(axes: Any, bounds: Reals, facets: list[Reals], colours: list[str], side: int) -> None:
    from matplotlib.colors import to_rgb
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    sides = np.ptp(bounds, axis=0)
    drawn = np.maximum(sides / sides.max(), 0.125)
    order = sorted(range(len(facets)), key=lambda index: len(facets[index]))
    faces = np.concatenate([facets[index] for index in order])
    paint = np.repeat([to_rgb(colours[index]) for index in order], [len(facets[i]) for i in order], axis=0)
    kept = np.unique(faces.reshape(-1, 9), axis=0, return_index=True)[1]  # in the smallest of its groups
    edges = np.diff(faces[kept], axis=1) * drawn / sides
    normals = np.cross(edges[:, 0], edges[:, 1])
    light = 0.6 + 0.4 * abs(normals @ [0.3, 0.5, 0.8]) / np.linalg.norm(normals, axis=1)
    shaded = paint[kept] * light[:, None]
    axes.add_collection3d(Poly3DCollection(faces[kept], facecolors=shaded, edgecolors=shaded, linewidths=0.3))
    for axis, (low, high) in zip("xyz", bounds.T, strict=True):
        label = f"{axis}: {low:.4g} to {high:.4g}"
        axes.set(**{f"{axis}lim": (low, high), f"{axis}label": label, f"{axis}ticks": []})
        getattr(axes, f"{axis}axis").labelpad = -10
    axes.set_box_aspect(drawn)
    axes.view_init(*((25, -130), (-25, 50))[side])


def _draw_places(axes: Any, settings: Settings) -> None:
    style = {"size": 8, "va": "bottom", "clip_on": True}
    for name, point in settings.probes.items():
        axes.plot(*np.array([point]).T, "k+", markersize=7, zorder=5)
        axes.text(*point, f" {name}", **style)
    for name, line in settings.lines.items():
        axes.plot(*np.array([line.start, line.end]).T, "k--", linewidth=1, zorder=5)
        axes.text(*(0.8 * np.array(line.start) + 0.2 * np.array(line.end)), f" {name}", **style)

"""solution.png: the fields, the result's curves and the convergence history."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from app.output.plotting import draw_plot, label_plainly, plots_of, saved_figure
from app.output.raster import Image, Plane
from app.output.xdmf import REGION
from problems.toolkit.case.result import Result
from solvers.core.report import SolverReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_FIELDS = 6
_MOST_PLOTS = 2  # of one curve

# In inches: the room around each panel for its labels, title and colour bar, and for the heading.
_LEFT, _RIGHT, _BELOW, _ABOVE, _HEADING = 0.85, 0.75, 0.55, 0.35, 0.35


@dataclass(frozen=True)
class View:
    """One frame of a result as images, whose rows run upwards."""

    plane: Plane
    images: Mapping[str, Image]
    time: float | None
    traced: str | None
    """The vector field that gets streamlines."""


def draw_picture(path: Path, title: str, view: View | None, result: Result) -> None:
    fields = [partial(_draw_field, view, name) for name in _worth_drawing(view.images)] if view else []
    curves = [plot for name, curve in result.curves.items() for plot in plots_of(name, curve)[:_MOST_PLOTS]]
    plots = [partial(draw_plot, plot) for plot in curves]
    if len(result.solver.history) > 2 or not (fields or plots):
        plots.append(partial(_draw_history, result.solver))
    rows = _arrange(view.plane.aspect if view else 1.0, fields, plots)
    width = max(sum(w + _LEFT + _RIGHT for _, w, _ in row) for row in rows)
    height = _HEADING + sum(row[0][2] + _BELOW + _ABOVE for row in rows)
    if view and view.plane.normal is not None:
        middle = view.plane.bounds[:, view.plane.normal].mean()
        title += f", slice at {'xyz'[view.plane.normal]} = {middle:.4g}"
    if view and view.time is not None:
        title += f", t = {view.time:.4g}"
    with saved_figure(path, (width, height)) as figure:
        figure.text(_LEFT / width, 1 - 0.28 / height, title, size=11, weight="bold")
        top = height - _HEADING
        for row in rows:
            left, bottom = _LEFT, top - _ABOVE - row[0][2]
            for draw, w, h in row:
                draw(figure.add_axes((left / width, bottom / height, w / width, h / height)))
                left += w + _LEFT + _RIGHT
            top = bottom - _BELOW


def _worth_drawing(images: Mapping[str, Image]) -> list[str]:
    """Regions are drawn as outlines, and a field of zeros only if there is no other."""
    names = [name for name in images if name != REGION]
    return [name for name in names if np.nan_to_num(images[name]).any()] or names[:1]


def _arrange[T: Callable[[Axes], None]](
    aspect: float, fields: Sequence[T], plots: Sequence[T]
) -> list[list[tuple[T, float, float]]]:
    """Rows of (panel, width, height). Wide fields are stacked above the plots; others sit beside them."""
    if aspect > 2:
        width = min(9.0, 4.2 * math.sqrt(aspect))
        plot_width = (width + _LEFT + _RIGHT) / max(1, len(plots)) - _LEFT - _RIGHT
        rows = [[(field, width, width / aspect)] for field in fields]
        return [*rows, [(plot, plot_width, 1.6) for plot in plots]] if plots else rows
    height = 3.4 / min(max(aspect, 0.5), 1.5) ** 0.5
    panels = [(field, height * aspect, height) for field in fields] + [(plot, 3.2, height) for plot in plots]
    columns = 2 if len(panels) == 4 else 3
    return [panels[start : start + columns] for start in range(0, len(panels), columns)]


def _draw_field(view: View, name: str, axes: Axes) -> None:
    image, plane = view.images[name], view.plane
    is_scalar = image.shape[-1] == 1
    shown = image[..., 0] if is_scalar else np.sqrt(np.einsum("rck,rck->rc", image, image))
    palette = "coolwarm" if "pressure" in name else "magma" if is_scalar else "viridis"
    is_dark = _draw_colours(axes, shown, plane, palette) in ("magma", "viridis")
    rows, columns = shown.shape
    left, right, bottom, top = plane.extent
    x = left + (np.arange(columns) + 0.5) * (right - left) / columns
    y = bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows
    if name == view.traced and (fastest := np.nanmax(shown, initial=0.0)) > 0:
        _draw_streamlines(axes, x, y, image[..., plane.axes] / fastest, plane.aspect)
    regions = view.images[REGION][..., 0].round() if REGION in view.images else 0 * shown
    for number in np.unique(regions[np.isfinite(regions)]):
        if not (inside := regions == number).all():
            axes.contour(
                x, y, _blurred(inside), levels=[0.5], colors="0.75" if is_dark else "0.1", linewidths=0.9
            )
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="xyz"[plane.axes[0]], ylabel="xyz"[plane.axes[1]])
    axes.set_title(name.replace("_", " ") + ("" if is_scalar else ", magnitude"), y=1.0)


def _draw_colours(axes: Axes, shown: NDArray[np.floating], plane: Plane, palette: str) -> str:
    """Values of both signs get a palette that is white at zero. Return the palette that was used."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import FuncFormatter

    low, high, extend = _colour_range(shown)
    if low < -0.25 * high and high > -0.25 * low:
        low, high, palette = -max(-low, high), max(-low, high), "RdBu_r"
    colours = ScalarMappable(Normalize(low, high), palette)
    figure, box = axes.figure, axes.get_position()
    inch = figure.dpi / figure.bbox.width
    bar = figure.add_axes((box.x1 + 0.08 * inch, box.y0, 0.13 * inch, box.height))
    figure.colorbar(colours, cax=bar, extend=extend)
    bar.yaxis.set_offset_position("left")
    if high - low < 0.01 * abs(high):  # labels with all their digits would not fit
        level = round(low, -math.floor(math.log10(high - low)))
        bar.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value - level:+.3g}"))
        bar.set_title(f"{level:.9g}", size=9)
    pixels = colours.to_rgba(shown, bytes=True)
    axes.imshow(pixels, origin="lower", extent=plane.extent, aspect="auto", interpolation="nearest")
    return palette


def _colour_range(shown: NDArray[np.floating]) -> tuple[float, float, str]:
    """The limits of the colour bar. A peak at a singular corner would otherwise use up all the colours."""
    values = shown[np.isfinite(shown)]
    if not values.any():
        return 0.0, 1.0, "neither"
    least, low, high, most = np.percentile(values, [0, 1, 99, 100]).tolist()
    if most - least <= 1e-7 * abs(most):  # uniform: rounding errors are not worth showing
        return most - 0.05 * abs(most), most + 0.05 * abs(most), "neither"
    if 2 * (high - low) < most - least < 1000 * (high - low):
        return low, high, "both" if least < 0 else "max"
    return least, most, "neither"


def _blurred(mask: NDArray[np.bool_]) -> NDArray[np.floating]:
    """The outline of a slightly blurred mask has no steps."""
    blurred: NDArray[np.floating] = np.pad(mask.astype(np.float32), 2, mode="edge")
    for _ in range(4):
        blurred = ((blurred[:-2] + blurred[1:-1] + blurred[2:]) / 3).T
    return blurred


def _draw_streamlines(axes: Axes, x: NDArray, y: NDArray, velocity: Image, aspect: float) -> None:
    u, v = np.moveaxis(velocity, -1, 0)
    density = (0.75 * math.sqrt(aspect), 0.85)
    axes.streamplot(x, y, u, v, density=density, color="white", linewidth=0.55, arrowsize=0.6, minlength=0.15)


def _draw_history(report: SolverReport, axes: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    history = [max(value, 1e-17) for value in report.history or (1.0, report.residual)]
    axes.semilogy(history, marker="o" if len(history) < 40 else None, markersize=3)
    label_plainly(axes.yaxis)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_xlabel("iteration")
    axes.set_title(f"relative residual, {report.name}", y=1.0)
    axes.grid()

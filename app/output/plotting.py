"""What all pictures share: a figure that needs no screen, and one style."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.markersize": 4,
}
_MOST_SERIES = 8


@dataclass(frozen=True)
class Plot:
    """Named series over one abscissa."""

    title: str
    abscissa: str
    x: NDArray[np.float64]
    series: Mapping[str, NDArray[np.float64]]
    logarithmic: bool = False


def plots_of(name: str, curve: Mapping[str, Sequence[float]]) -> list[Plot]:
    """A curve as one plot; or, if its columns have the summary's dotted names, one for each quantity."""
    (abscissa, x), *columns = ((key, np.array(column, dtype=np.float64)) for key, column in curve.items())
    title = name.replace("_", " ")
    if not any("." in key for key, _ in columns):
        return [Plot(title, abscissa, x, dict(columns))]
    groups: dict[str, dict[str, NDArray[np.float64]]] = {}
    for key, column in columns:
        quantity, label = _split(key)
        groups.setdefault(quantity, {})[label] = column
    return [Plot(f"{title}: {key.replace('_', ' ')}", abscissa, x, series) for key, series in groups.items()]


def _split(key: str) -> tuple[str, str]:
    """The quantity in a dotted name, and the rest: flux and inlet; pressure and the probe that reads it."""
    parts = key.split(".")
    start = 2 if parts[0] == "species" and len(parts) > 2 else 1 if parts[0] == "flow" and parts[1:] else 0
    owner, (quantity, *rest) = parts[:start], parts[start:]
    if quantity == "probes" and len(rest) > 1:
        quantity = rest.pop(1)
    return " ".join([*owner, quantity]), ".".join(rest) or quantity


def draw_plot(plot: Plot, axes: "Axes") -> None:
    """Only so many series are drawn as a legend has room for."""
    names = list(plot.series)[:_MOST_SERIES]
    lines = [axes.plot(plot.x, plot.series[name])[0] for name in names]
    if names and (len(names) > 1 or not plot.title.endswith(f": {names[0]}")):
        axes.legend(lines, names)
    axes.set_xlabel(plot.abscissa)
    some = f" ({len(names)} of {len(plot.series)})" if len(names) < len(plot.series) else ""
    axes.set_title(plot.title + some, y=1.0)
    axes.grid()


@contextmanager
def saved_figure(
    path: Path,
    inches: tuple[float, float],
    *,
    layout: Literal["constrained"] | None = None,
    math: bool = False,
) -> Iterator["Figure"]:
    """An empty figure that is saved when the block ends. Without ``math``, a $ in a name is just that."""
    # With a read-only home, matplotlib finds another folder for its font list, and says so at length.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _STYLE | {"text.parse_math": math}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=inches, dpi=130, layout=layout)
        canvas = FigureCanvasAgg(figure)
        yield figure
        canvas.print_png(path, pil_kwargs={"compress_level": 3})


def label_plainly(axis: "Axis") -> None:
    """Label a logarithmic axis with 1e-08 and the like: typeset powers would load a slow parser."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

    lower, upper = sorted(axis.get_view_interval())
    if upper < 100 * lower:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())

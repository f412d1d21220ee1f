"""What all pictures share: a figure that needs no screen, and one style."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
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

"""The page itself: a summary's numbers as text, and the data and scripts of its plots."""

import json
import logging
import re
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from app.closing import tabulate
from app.output.plotting import Plot, plots_of
from app.output.sampling import Reals
from app.report.scenes import packed
from app.terminal import show
from problems.toolkit.case.result import Result

_ASSETS = Path(__file__).parent / "assets"
_SCRIPTS = ("geometry.js", "colours.js", "views.js", "page.js")
_PACKAGES = {"plotly": "plotly", "jinja2": "jinja2", "tomli_w": "tomli-w"}
_CURVE_POINTS, _MOST_PLOTS = 50_000, 60

_log = logging.getLogger(__name__)


def can_write_report() -> bool:
    """Warn of missing packages, as after an install with ``--no-deps``."""
    if missing := [package for module, package in _PACKAGES.items() if find_spec(module) is None]:
        _log.warning("No report.html is written. It needs: pip install %s", " ".join(missing))
    return not missing


def write_report(
    path: Path, summary: dict[str, Any], result: Result, scenes: list[dict[str, Any]], lines: list[Plot]
) -> None:
    """Whatever comes from the user is escaped by the template, or reaches the scripts as JSON."""
    import jinja2

    every_plot = [*lines, *(plot for name, curve in result.curves.items() for plot in plots_of(name, curve))]
    plots = [*every_plot[:_MOST_PLOTS], *_history(summary)]
    points = _CURVE_POINTS // max(1, sum(len(plot.series) for plot in plots))
    data = {"scenes": scenes, "plots": [_plot_data(plot, points) for plot in plots]}
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["show"] = show
    page = environment.from_string(_asset("report.html")).render(
        summary=summary,
        tables=tabulate(summary),
        case=_as_toml(summary["case"]),
        has_fields=bool(scenes),
        plots=len(plots),
        plots_left_out=max(0, len(every_plot) - _MOST_PLOTS),
        style=_asset("report.css"),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )
    with path.open("wb") as file:
        file.write(page.encode("utf-8", "backslashreplace"))
        for script in (_plotly(), *(_ASSETS / name for name in _SCRIPTS)):
            file.writelines([b"\n<script>", script.read_bytes(), b"</script>"])
        file.write(b"\n</body>\n</html>\n")


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _plotly() -> Path:
    """The library's script. Its Python package is found but not imported, which would take long."""
    spec = find_spec("plotly")
    assert spec and spec.origin
    return Path(spec.origin).with_name("package_data") / "plotly.min.js"


def _as_toml(case: Mapping[str, Any]) -> str:
    """With each list on one line. A string has no raw line break, so only lists are touched."""
    import tomli_w

    text = re.sub(r",\n *\]", "]", re.sub(r"\[\n +", "[", tomli_w.dumps(_without_nones(case))))
    return re.sub(r",\n +", ", ", text)


def _without_nones(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML has no null."""
    return {k: _without_nones(v) if isinstance(v, dict) else v for k, v in table.items() if v is not None}


def _history(summary: Mapping[str, Any]) -> Iterator[Plot]:
    if len(history := np.array(summary["history"], dtype=np.float64)) > 2:
        title, steps = f"relative residual, {summary['solver']['name']}", np.arange(len(history), dtype=float)
        yield Plot(title, "iteration", steps, {"residual": history}, logarithmic=True)


def _plot_data(plot: Plot, most: int) -> dict[str, Any]:
    series = []
    for name, y in plot.series.items():
        kept = _extremes(y, most)
        series.append({"name": name, "x": packed(plot.x[kept], np.float64), "y": packed(y[kept], np.float64)})
    return {"title": plot.title, "abscissa": plot.abscissa, "logarithmic": plot.logarithmic, "series": series}


def _extremes(y: Reals, most: int) -> Any:
    """The indices of about ``most`` points: both ends, and each stretch's peaks. A gap counts as one."""
    if len(y) <= most:
        return slice(None)
    width = -(-len(y) // max(1, most // 2))
    stretches = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    peaks = np.array([stretches.argmin(axis=1), stretches.argmax(axis=1)]) + width * np.arange(len(stretches))
    return np.union1d(peaks, [0, len(y) - 1])

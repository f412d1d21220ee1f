"""Opens a Seamflow result in ParaView.

paraview --script=view_in_paraview.py       to look around
pvbatch view_in_paraview.py picture.png     to save a picture
"""

import math
import sys
from pathlib import Path
from typing import Any

from paraview import simple  # type: ignore[import-not-found]

RESULT: dict[str, Any] = {}

_SEEDS = 34
_GOLDEN_RATIO = 0.618034


def read(name: str) -> Any:
    """Look beside this script first, in case the folder has moved. ParaView may not say where that is."""
    beside = Path(globals().get("__file__", "")).absolute().parent / name
    path = beside if beside.exists() else Path(RESULT["folder"]) / name
    reader = simple.XDMFReader(registrationName=name, FileNames=[str(path)])
    reader.UpdatePipeline(RESULT["time"])
    return reader


def array(name: str) -> list[str]:
    return ["CELLS" if name in RESULT["cell_data"] else "POINTS", name]


def colour(source: Any, view: Any) -> Any:
    name = RESULT["field"]
    display = simple.Show(source, view)
    simple.ColorBy(display, array(name))
    simple.GetColorTransferFunction(name).ApplyPreset("Viridis (matplotlib)", True)
    display.RescaleTransferFunctionToDataRange(False, True)
    display.SetScalarBarVisibility(view, True)
    display.Ambient, display.Diffuse = 1.0, 0.0
    bar = simple.GetScalarBar(simple.GetColorTransferFunction(name), view)
    bar.TitleColor = bar.LabelColor = [0.0, 0.0, 0.0]
    bar.WindowLocation, bar.ScalarBarLength = "Lower Right Corner", 0.4
    return display


def show_plain(source: Any, view: Any, grey: float, width: float) -> Any:
    display = simple.Show(source, view)
    display.ColorArrayName = ["POINTS", ""]
    display.AmbientColor = display.DiffuseColor = [grey] * 3
    display.Ambient, display.Diffuse, display.LineWidth = 1.0, 0.0, width
    return display


def show_streamlines(solution: Any, view: Any, lower: list[float], size: list[float]) -> None:
    """Seeds are spread over the plane of the picture. In 3D they lie a little in front of it."""
    points = []
    for index in range(_SEEDS):
        share = [0.3 if RESULT["normal"] == 1 else 0.7] * 3
        across, up = RESULT["axes"]
        share[across], share[up] = (0.5 + index * _GOLDEN_RATIO) % 1, (index + 0.5) / _SEEDS
        points += [lower[axis] + share[axis] * size[axis] for axis in range(3)]
    seeds = simple.PolyPointSource(registrationName="seeds", Points=points)
    lines = simple.StreamTracerWithCustomSource(
        registrationName="streamlines", Input=solution, SeedSource=seeds
    )
    lines.Vectors = array(RESULT["traced"])
    lines.InterpolatorType = "Interpolator with Cell Locator"
    lines.MaximumStreamlineLength, lines.TerminalSpeed, lines.ComputeVorticity = 2 * max(size), 0.0, 0
    show_plain(lines, view, 1.0 if RESULT["normal"] is None else 0.55, 1.0)


def name_regions() -> None:
    """Colouring by region then shows the names."""
    table = simple.GetColorTransferFunction("region")
    table.InterpretValuesAsCategories = 1
    table.Annotations = [str(item) for pair in RESULT["regions"].items() for item in pair]
    table.ApplyPreset("Brewer Qualitative Set3", True)


def aim_camera(view: Any, centre: list[float], size: list[float]) -> None:
    direction = [0.0, 0.0, 1.0]
    view.CameraViewUp = [0.0, 1.0, 0.0]
    if RESULT["normal"] is not None:
        direction = [[1.0, -0.45, 0.35], [0.45, -1.0, 0.35], [0.45, 0.35, 1.0]][RESULT["normal"]]
        view.CameraViewUp = [float(axis == RESULT["axes"][1]) for axis in range(3)]
    view.InteractionMode = "2D" if RESULT["normal"] is None else "3D"
    view.CameraFocalPoint = view.CenterOfRotation = centre
    view.CameraPosition = [x + 1.75 * math.hypot(*size) * d for x, d in zip(centre, direction, strict=True)]
    if RESULT["normal"] is None:
        width, height = view.ViewSize
        view.CameraParallelProjection = 1
        view.CameraParallelScale = max(0.55 * size[1], 0.65 * size[0] * height / width)


def main() -> None:
    picture = sys.argv[-1] if len(sys.argv) > 1 and sys.argv[-1].endswith(".png") else None
    simple._DisableFirstRenderCameraReset()
    view = simple.GetActiveViewOrCreate("RenderView")
    view.UseColorPaletteForBackground, view.Background = 0, [1.0, 1.0, 1.0]
    view.OrientationAxesLabelColor = [0.0, 0.0, 0.0]
    if picture:
        view.ViewSize = [1200, 800]
    solution, *others = (read(name) for name in RESULT["files"])
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    scene.AnimationTime = view.ViewTime = RESULT["time"]
    bounds = solution.GetDataInformation().GetBounds()
    lower = list(bounds[::2])
    size = [high - low for low, high in zip(lower, bounds[1::2], strict=True)]
    centre = [low + extent / 2 for low, extent in zip(lower, size, strict=True)]
    if RESULT["normal"] is None:
        colour(solution, view)
    else:
        cut = simple.Slice(registrationName="slice", Input=solution)
        cut.SliceType.Normal = [float(axis == RESULT["normal"]) for axis in range(3)]
        cut.SliceType.Origin = [x + 1e-5 * extent for x, extent in zip(centre, size, strict=True)]
        colour(cut, view)
        show_plain(solution, view, 0.0, 1.0).Representation = "Outline"
    for other in others:
        show_plain(other, view, 0.75, 2.5).Opacity = 1.0 if RESULT["normal"] is None else 0.3
    if RESULT["traced"]:
        show_streamlines(solution, view, lower, size)
    if RESULT["regions"]:
        name_regions()
    aim_camera(view, centre, size)
    simple.SetActiveSource(solution)
    simple.Render(view)
    if picture:
        simple.SaveScreenshot(picture, view)


main()

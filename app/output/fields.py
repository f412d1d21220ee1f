"""A result's grids and curves as files: XDMF, CSV, a picture and a script for ParaView."""

import pprint
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function

from app.output.picture import MOST_FIELDS, View, draw_picture
from app.output.raster import Raster, choose_plane
from app.output.sampling import degree_of, prepare
from app.output.tables import write_csv
from app.output.xdmf import REGION, XdmfWriter
from meshes.collective import on_root
from problems.toolkit.case.result import Fields, Grid, Result

type Recorder = Callable[[str, Grid, float | None, Fields], None]


def write_fields(
    result: Result,
    title: str,
    folder: Path,
    destination: Path,
    comm: MPI.Intracomm,
    recorders: Sequence[Recorder] = (),
) -> None:
    """Write into ``folder`` the files that will be published in ``destination``. Collective.

    The first grid is the one that is drawn. A grid may live on the first rank alone. Each of the
    ``recorders`` is called with every grid's stem, the grid, and each of its frames.
    """
    view = None
    scene: dict[str, Any] = {}
    for index, (stem, grid) in enumerate(result.grids.items()):
        if grid.mesh.comm.size < comm.size and comm.rank > 0:
            continue
        frames = _write_frames(folder / f"{stem}.xdmf", grid, recorders)
        if index == 0 and grid.mesh.topology.dim == grid.mesh.geometry.dim > 1:
            view, scene = _capture(grid, frames)
        for _ in frames:
            pass

    def finish() -> None:
        for stem, curve in result.curves.items():
            write_csv(folder / f"{stem}.csv", list(curve), zip(*curve.values(), strict=True))
        if scene:
            files = [f"{stem}.xdmf" for stem in result.grids]
            _write_script(
                folder / "view_in_paraview.py", {"folder": str(destination), "files": files, **scene}
            )
        draw_picture(folder / "solution.png", title, view, result)

    on_root(comm, finish)


def _write_frames(
    path: Path, grid: Grid, recorders: Sequence[Recorder]
) -> Iterator[tuple[float | None, Fields]]:
    """Pass each frame on once it is written: making the frames again could mean solving again."""
    writer = None
    for time, fields in grid.frames():
        for function in fields.values():
            prepare(function)
        writer = writer or XdmfWriter(path, grid.mesh, fields, grid.regions)
        writer.write(time, fields)
        for record in recorders:
            record(path.stem, grid, time, fields)
        yield time, fields
    if writer:
        writer.close()


def _capture(grid: Grid, frames: Iterator[tuple[float | None, Fields]]) -> tuple[View, dict[str, Any]]:
    """The frame in which the first field varies most, as images and as a description for ParaView."""
    raster, widest = None, -1.0
    for time, fields in frames:
        spread = _spread(next(iter(fields.values())))
        if raster is None or spread > widest:
            raster = raster or Raster(grid.mesh, choose_plane(grid.mesh, fields))
            drawn = {name: fields[name] for name in (*list(fields)[:MOST_FIELDS], REGION) if name in fields}
            widest, best, samples = spread, time, raster.sample(drawn)
    assert raster is not None, "a grid has at least one frame"
    first, plane = next(iter(fields)), raster.plane
    vectors = [name for name in fields if len(fields[name].ufl_shape) == 1]
    traced = next((name for name in ("velocity", first) if name in vectors), None)
    scene = {
        "field": first,
        "traced": traced,
        "cell_data": [name for name in fields if degree_of(fields[name]) == 0],
        "regions": {int(number): name for number, name in grid.regions.items()},
        "time": float(best or 0.0),
        "axes": plane.axes,
        "normal": plane.normal,
    }
    return View(plane, raster.images(samples), best, traced), scene


def _spread(function: Function) -> float:
    """The sum of the coefficients' squared distances from their mean."""
    values = function.x.array[: function.x.index_map.size_local * function.x.block_size]
    sums = np.array([len(values), values.sum(), values @ values])
    function.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, sums)
    return float(sums[2] - sums[1] ** 2 / sums[0])


def _write_script(path: Path, scene: Mapping[str, Any]) -> None:
    """Names reach the script only as Python literals, so that none can be taken for code."""
    script = Path(__file__).with_name("paraview_script.py").read_text(encoding="utf-8")
    literal = pprint.pformat(scene, sort_dicts=False).encode("ascii", "backslashreplace").decode()
    script = script.replace("  # type: ignore[import-not-found]", "")
    path.write_text(script.replace("Any] = {}", f"Any] = {literal}", 1), encoding="utf-8")

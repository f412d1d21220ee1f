"""Fields in every kind of space reach VTK and the picture with the right values."""

import ast
import csv
import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
from dolfinx import fem, mesh
from PIL import Image

from app.output.fields import write_fields
from app.output.plotting import plots_of
from app.output.raster import Raster, choose_plane
from app.output.sampling import Sampler, owned_cells, prepare
from problems.toolkit.case.result import Grid, Result
from solvers.core.report import SolverReport
from tests.app.support import inside_cells, measure, read_grid
from tests.support import on_ranks

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
REPORT = SolverReport(name="test", converged=True, iterations=2, residual=1e-9, history=(1, 1e-4, 1e-9))


def box(cell, n=2, comm=MPI.COMM_WORLD):
    kind = mesh.CellType[cell]
    if mesh.cell_dim(kind) == 2:
        return mesh.create_rectangle(comm, [[0, 0], [2, 1]], [n, n], kind)
    return mesh.create_box(comm, [[0, 0, 0], [2, 1, 1]], [n, n, n], kind)


def scrambled(cell, order=1):
    """A mesh whose cells list their vertices in no order, and are curved if ``order`` is 2."""
    plain = box(cell, comm=MPI.COMM_SELF)
    dim, random = plain.topology.dim, np.random.default_rng(1)
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    cells = random.permuted(plain.geometry.dofmaps[0], axis=1).astype(np.int64)
    plain = mesh.create_mesh(MPI.COMM_SELF, cells, element, plain.geometry.x[:, :dim].copy())
    if order == 1:
        return plain
    space = fem.functionspace(plain, ("Lagrange", 2))
    x = space.tabulate_dof_coordinates()[:, :dim]
    element = basix.ufl.element("Lagrange", cell, 2, shape=(dim,))
    return mesh.create_mesh(
        MPI.COMM_SELF, space.dofmap.list.astype(np.int64), element, x + 0.05 * np.sin(3 * x[:, ::-1])
    )


def field(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(formula)
    return function


def quadratic(x):
    return 1 + x[0] * x[1] - 2 * x[0] ** 2 + 3 * x[2] * x[1] + x[2] ** 2


def linear(x):
    return np.array([x[1] + 2 * x[0], 1 - x[0] + x[2], x[1] - 3 * x[2]])


def side(x):
    return 1.0 + (x[0] > 1)


def write(folder, grids, **extra):
    result = Result(unknowns=1, solver=REPORT, quantities={}, grids=grids, **extra)
    write_fields(result, "test", Path(folder), Path(folder), MPI.COMM_WORLD)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_sampling_agrees_with_dolfinx(cell, order):
    domain = scrambled(cell, order)
    dim, random = domain.topology.dim, np.random.default_rng(0)
    sampler, cells = Sampler(domain, random.dirichlet([1] * (dim + 1), 3)[:, :dim]), owned_cells(domain)
    x = sampler.coordinates(cells).reshape(-1, 3)
    vector = basix.ufl.element("Lagrange", cell, 3, shape=(dim,))
    mixed = basix.ufl.mixed_element([vector, basix.ufl.element("BDM", cell, 2)])
    elements = [
        ("BDM", 1),
        ("BDM", 3),
        ("RT", 2),
        ("N1curl", 1),
        ("N1curl", 3),
        ("DG", 2),
        ("CR", 1),
        vector,
        mixed,
    ]
    for element in elements:
        whole = fem.Function(fem.functionspace(domain, element))
        whole.x.array[:] = random.normal(size=whole.x.array.size)
        for function in whole.split() if element is mixed else [whole]:
            prepare(function)
            expected = function.eval(x, np.repeat(cells, 3))
            found = sampler.values(function, cells).reshape(expected.shape)
            assert abs(found - expected).max() < 1e-6 * abs(expected).max(), element


def write_broken(folder, cell, n):
    domain = box(cell, n)
    dim = domain.topology.dim
    simplex = cell in ("triangle", "tetrahedron")
    region = field(domain, ("DG", 0), side)
    jump = field(domain, ("DG", 2), quadratic)
    jump.x.array[jump.function_space.dofmap.list] *= region.x.array[region.function_space.dofmap.list]
    fields = {
        "velocity": field(domain, ("BDM", 1) if simplex else ("Q", 1, (dim,)), lambda x: linear(x)[:dim]),
        "jump": jump,
        "cubic": field(domain, ("Lagrange", 3), quadratic),
        "region": region,
    }
    facets = mesh.locate_entities(domain, dim - 1, lambda x: np.isclose(x[0], 1))
    surface = mesh.create_submesh(domain, dim - 1, facets)[0]
    on_surface = {"multiplier": field(surface, ("DG", 2), quadratic), "flux": field(surface, ("DG", 0), side)}
    write(folder, {"solution": Grid.steady(domain, fields), "interface": Grid.steady(surface, on_surface)})
    return domain.topology.index_map(dim).size_global


@pytest.mark.parametrize(("cell", "ranks"), [*((cell, 1) for cell in CELLS), ("tetrahedron", 2)])
def test_every_field_is_on_one_grid_with_its_jumps(tmp_path, cell, ranks):
    count = (
        write_broken(tmp_path, cell, 2) if ranks == 1 else on_ranks(ranks, write_broken, tmp_path, cell, 2)
    )
    grid = read_grid(tmp_path / "solution.xdmf")
    x, values = inside_cells(grid)
    assert grid.GetNumberOfCells() == count
    assert measure(grid) == pytest.approx(2)
    assert values["region"].dtype.kind == "i"
    assert np.array_equal(values["region"], side(x))
    assert np.allclose(values["jump"], side(x) * quadratic(x))
    assert np.allclose(values["cubic"], quadratic(x))
    assert np.allclose(values["velocity"].T, linear(x) * [[1], [1], [x[2].any()]])
    x, values = inside_cells(read_grid(tmp_path / "interface.xdmf"))
    assert np.allclose(x[0], 1)
    assert np.allclose(values["multiplier"], quadratic(x))
    assert Image.open(tmp_path / "solution.png").width > 600


def write_series(folder):
    """Two triangles, so that a third rank has none."""
    domain = box("triangle", 1)
    concentration = field(domain, ("Lagrange", 2), quadratic)
    steady = field(domain, ("Lagrange", 1, (2,)), lambda x: linear(x)[:2])

    def frames():
        for time in (0.0, 0.5, 2.0):
            concentration.interpolate(lambda x, time=time: time * quadratic(x))
            yield time, {"concentration": concentration, "velocity": steady}

    write(folder, {"solution": Grid(mesh=domain, frames=frames)})


def test_time_series_of_continuous_fields_with_an_empty_rank(tmp_path):
    on_ranks(3, write_series, tmp_path)
    for time in (0.0, 0.5, 2.0):
        grid = read_grid(tmp_path / "solution.xdmf", time)
        x, values = inside_cells(grid)
        assert grid.GetNumberOfPoints() == 9
        assert np.allclose(values["concentration"], time * quadratic(x))
        assert np.allclose(values["velocity"][:, :2].T, linear(x)[:2])
    with h5py.File(tmp_path / "solution.h5") as file:
        assert (len(file["concentration"]), len(file["velocity"])) == (3, 1)


def test_curved_cells_stay_curved(tmp_path):
    domain = scrambled("triangle", order=2)
    write(tmp_path, {"solution": Grid.steady(domain, {"p": field(domain, ("DG", 0), side)})})
    x, _ = inside_cells(read_grid(tmp_path / "solution.xdmf"), (0.2, 0.2, 0))
    nodes = domain.geometry.x[domain.geometry.dofmaps[0]]
    expected = [domain.geometry.cmaps[0].push_forward(np.array([[0.2, 0.2]]), cell)[0] for cell in nodes]
    assert np.allclose(x.T, expected)


@pytest.mark.parametrize("cell", CELLS)
def test_pixels_hold_the_field(cell):
    domain = box(cell, 3)
    level = 1e8  # which single precision cannot add the field to
    fields = {"u": field(domain, ("Lagrange", 2), lambda x: level + quadratic(x))}
    plane = choose_plane(domain, fields)
    raster = Raster(domain, plane)
    image = raster.images(raster.sample(fields))["u"][..., 0] - level
    rows, columns = image.shape
    left, right, bottom, top = plane.extent
    x = np.full((3, rows, columns), 0.0 if plane.normal is None else plane.position)
    x[plane.axes[0]] = left + (right - left) * (np.arange(columns) + 0.5) / columns
    x[plane.axes[1]] = bottom + (top - bottom) * (np.arange(rows)[:, None] + 0.5) / rows
    assert abs(image - quadratic(x)).max() < 0.005 * np.ptp(image)


def test_the_slice_holds_the_flow():
    domain = box("tetrahedron", 3)
    swirl = field(domain, ("Lagrange", 1, (3,)), lambda x: np.array([0 * x[0], 0.5 - x[2], x[1] - 0.5]))
    assert choose_plane(domain, {"velocity": swirl}).normal == 0


def test_names_stay_text(tmp_path):
    names = {1: '<a & "b">\'); raise SystemExit #\\', 2: "=entrée $_{x$ 入口", 3: "007"}
    domain = box("triangle")
    fields = {"pressure": field(domain, ("DG", 1), quadratic), "region": field(domain, ("DG", 0), side)}
    curve = {"time": [0.0, 1.0]} | {name: [-1.5, 2.0] for name in names.values()}
    write(tmp_path, {"solution": Grid.steady(domain, fields, regions=names)}, curves={"breakthrough": curve})

    read_grid(tmp_path / "solution.xdmf")
    assert [item.get("Value") for item in ET.parse(tmp_path / "solution.xdmf").iter("Information")] == [
        *names.values()
    ]
    with (tmp_path / "breakthrough.csv").open(encoding="utf-8") as file:
        header, first, _ = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["time", names[1], "'" + names[2], "007"]
    assert first == [0, -1.5, -1.5, -1.5]
    script = ast.parse((tmp_path / "view_in_paraview.py").read_text(encoding="ascii"))
    (scene,) = (ast.literal_eval(node.value) for node in script.body if isinstance(node, ast.AnnAssign))
    assert scene["regions"] == names


def test_a_field_of_zeros_is_drawn(tmp_path):
    domain = box("triangle")
    write(
        tmp_path,
        {"solution": Grid.steady(domain, {"velocity": fem.Function(fem.functionspace(domain, ("RT", 1)))})},
    )
    assert Image.open(tmp_path / "solution.png").height > 300


def test_the_picture_keeps_a_slow_flow_beside_a_fast_one():
    domain = box("triangle")
    function = field(domain, ("DG", 0), lambda x: np.where(x[1] > 0.5, 1e-12, 1.0))
    raster = Raster(domain, choose_plane(domain, {"u": function}))
    image = raster.images(raster.sample({"u": function}))["u"]
    assert np.allclose(image[-10:], 1e-12, rtol=1e-9, atol=0) and np.allclose(image[:10], 1)


def test_a_history_is_plotted_quantity_by_quantity():
    keys = ["time", "flux.in", "flux.out", "probes.a.velocity.x", "probes.a.pressure", "probes.b.pressure"]
    plots = plots_of("history", {key: [0, 1] for key in [*keys, "species.salt.flux.in", "iterations"]})
    assert {plot.title.removeprefix("history: "): list(plot.series) for plot in plots} == {
        "flux": ["in", "out"],
        "velocity": ["a.x"],
        "pressure": ["a", "b"],
        "species salt flux": ["in"],
        "iterations": ["iterations"],
    }

"""The field view's data hold the right values, and keep to their budget."""

import json
from collections import Counter
from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

from app.report.page import _extremes
from app.report.scenes import FIELD_BYTES, Scenes
from problems.toolkit.case.result import Grid
from tests.app.report.support import nodes_of, unpack, values_of
from tests.app.test_fields import CELLS, box, field, quadratic
from tests.support import on_ranks

LENGTH, HEIGHT = 1e-1, 1e-4


def scene_of(grid, budget=FIELD_BYTES):
    scenes = Scenes(1, budget)
    for time, fields in grid.frames():
        scenes.record("solution", grid, time, fields)
    return scenes.data()[0] if grid.mesh.comm.rank == 0 else None


def padded(x):
    return np.pad(x, [(0, 0), (0, 3 - x.shape[1])]).T


def slender(dim, n, budget):
    """A channel 1,000 times as long as high, across which lies a membrane one cell thick."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[n] * dim)
    region = field(domain, ("DG", 0), lambda x: 1.0 + (x[1] > 0.5) + (x[1] > 0.5 + 1 / n))
    pressure = field(domain, ("DG", 1), lambda x: 1e-2 * x[0] + 1e-3 * x[1])
    dofs = pressure.function_space.dofmap.list
    pressure.x.array[dofs] += 6e6 * (region.x.array[region.function_space.dofmap.list] == 1)
    domain.geometry.x[:, :2] *= LENGTH, HEIGHT
    names = {1: "feed", 2: "membrane", 3: "permeate"}
    return scene_of(Grid.steady(domain, {"pressure": pressure, "region": region}, names), budget)


def slender_scenes():
    return [slender(2, 80, 40_000), slender(3, 16, 120_000)]


def surface_of(cells):
    counts = Counter(facet for cell in np.sort(cells).tolist() for facet in combinations(cell, len(cell) - 1))
    return np.array([facet for facet, count in counts.items() if count % 2])


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_the_nodes_have_the_fields_values_and_the_cells_fill_the_mesh(cell, family):
    domain = box(cell)
    scene = scene_of(Grid.steady(domain, {"u": field(domain, (family, 2), quadratic)}))
    x = nodes_of(scene)
    assert np.allclose(values_of(scene)[:, 0], quadratic(padded(x)), atol=1e-5)
    corners = x[unpack(scene["cells"]).reshape(-1, scene["corners"])]
    volume = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / (2 if scene["dim"] == 2 else 6)
    assert volume == pytest.approx(2) and scene["note"] == ""


@pytest.mark.parametrize("ranks", [1, 2])
def test_thinning_keeps_a_membrane_the_channels_height_and_small_changes_on_a_high_level(ranks):
    scenes = slender_scenes() if ranks == 1 else on_ranks(ranks, slender_scenes)
    for scene, n, budget in zip(scenes, (80, 16), (40_000, 120_000), strict=True):
        assert 0.5 * budget < len(json.dumps(scene)) * 3 / 4 < budget + 1000
        assert "in place of" in scene["note"] and scene["regions"] == ["feed", "membrane", "permeate"]
        x, regions = nodes_of(scene), unpack(scene["nodeRegions"])
        x[:, :2] /= LENGTH, HEIGHT
        exact = 1e-2 * x[:, 0] + 1e-3 * x[:, 1] + 6e6 * (regions == 0)
        assert abs(values_of(scene)[:, 0] - exact).max() < 1e-8
        # Neither direction is thinned away before the other.
        assert min(len(np.unique(column.round(5))) for column in x.T) > n / 2
        cells = unpack(scene["cells"]).reshape(-1, scene["corners"])
        for region, (low, high) in enumerate([(0, 0.5), (0.5, 0.5 + 1 / n), (0.5 + 1 / n, 1)]):
            facets = x[surface_of(cells[regions[cells[:, 0]] == region])]
            facets[..., 1] = (facets[..., 1] - low) / (high - low)
            on_a_side = [np.isclose(facets, side, atol=1e-4).all(axis=1).any(axis=1) for side in (0, 1)]
            assert np.any(on_a_side, axis=0).all() and np.any(on_a_side, axis=1).all()


def test_a_mesh_that_is_all_surface_still_fits():
    domain = box("tetrahedron", 10)
    region = field(domain, ("DG", 0), lambda x: np.random.default_rng(0).integers(1, 4, x.shape[1]) * 1.0)
    fields = {"u": field(domain, ("Lagrange", 1), lambda x: x[0]), "region": region}
    scene = scene_of(Grid.steady(domain, fields), 20_000)
    assert len(json.dumps(scene)) * 3 / 4 < 21_000
    assert np.allclose(values_of(scene)[:, 0], nodes_of(scene)[:, 0], atol=1e-6)


def test_a_long_series_keeps_evenly_spaced_steps_and_its_last_and_stores_a_steady_field_once():
    domain = box("triangle", 10)
    u, steady = (field(domain, ("Lagrange", 1), lambda x: x[0]) for _ in range(2))

    def frames():
        for time in range(100):
            u.interpolate(lambda x, time=time: time * x[1])
            yield float(time), {"u": u, "steady": steady}

    scene = scene_of(Grid(mesh=domain, frames=frames), 15_000)
    assert scene["times"] == [*range(0, 100, 8), 99] and "14 of the 100" in scene["note"]
    for step, time in enumerate(scene["times"]):
        assert np.allclose(values_of(scene, 0, step)[:, 0], time * nodes_of(scene)[:, 1], atol=1e-5)
    assert len(set(scene["fields"][1]["frames"])) == 1


def test_a_long_curve_keeps_its_peaks_ends_and_gaps():
    y = np.random.default_rng(0).normal(size=100_001)
    y[[777, 50_000, 70_000]] = 9, -9, np.nan
    kept = _extremes(y, 500)
    assert len(kept) <= 502 and {0, 777, 50_000, 70_000, 100_000} <= set(kept)

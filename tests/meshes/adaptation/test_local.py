"""Local refinement: conformity, groups, shapes, and the same mesh on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest

from meshes import Geometry, generate, read
from meshes.adaptation.local import refine_at
from meshes.adaptation.patterns import divide
from meshes.preparation.simplices import EDGES, with_edge_nodes
from solvers.elements.stretching import CellShapes
from tests.meshes.adaptation.support import fingerprint, scattered, vertices
from tests.meshes.samples import exterior_area_is_tagged, measures
from tests.meshes.test_refinement import SHELL
from tests.support import on_ranks


def grid(name, dim, n, comm=MPI.COMM_SELF, **keys):
    return generate(comm, Geometry.named(name, dim=dim, n=n, structured=True, **keys))


def largest_angle(domain):
    x = vertices(domain)
    sides = x[:, :, None] - x[:, None]
    sides /= np.maximum(np.linalg.norm(sides, axis=3, keepdims=True), 1e-300)
    return np.degrees(np.arccos(np.einsum("cijx,cikx->cijk", sides, sides).min()))


@pytest.mark.parametrize("dim", [2, 3])
def test_every_pattern_fills_its_cell(dim):
    rng, count = np.random.default_rng(0), 5000
    turns = rng.random((count, len(EDGES[dim]))).argsort(axis=1)
    turns[rng.random(turns.shape) < 0.4] = -1
    parents, children = divide(turns, with_edge_nodes(rng.random((count, dim + 1, dim))))
    shares = abs(np.linalg.det(with_edge_nodes(np.eye(dim + 1))[children]))
    assert shares.min() == pytest.approx(0.5**dim)
    assert np.bincount(parents, shares) == pytest.approx(1)
    used = np.zeros((count, dim + 1 + turns.shape[1]), dtype=bool)
    used[parents[:, None], children] = True
    assert np.array_equal(used[:, dim + 1 :], turns >= 0)


@pytest.mark.parametrize("dim", [2, 3])
def test_all_ones_halve_every_edge(dim):
    coarse = grid("channel", dim, 2)
    fine, _ = refine_at(coarse, np.ones(vertices(coarse).shape[:2], dtype=int))
    assert CellShapes(fine.mesh).volumes == pytest.approx(CellShapes(coarse.mesh).volumes[0] / 2**dim)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_corner_is_graded_with_few_cells_of_good_shape(dim):
    coarse = grid("box", dim, 2)
    fine, _ = refine_at(coarse, 24 * (vertices(coarse) == 0.5).all(axis=2))
    shapes = CellShapes(fine.mesh)
    assert shapes.longest.min() < 2.0**-24
    assert len(shapes.longest) < 24 * {2: 20, 3: 250}[dim]
    assert not shapes.stretched(shapes.aspects > 0).any()
    assert exterior_area_is_tagged(fine)


def scrambled(dim, n, comm=None, steps=3):
    """Refine at scattered vertices, and check the groups and the lineage on the way."""
    domain = grid("channel", dim, n, comm or MPI.COMM_WORLD)
    expected = measures(domain)
    for step in range(steps):
        x = vertices(domain)
        domain, lineage = refine_at(domain, (1 + step % 2) * (scattered(x, 0.2, step) & (x[..., 0] < 0.6)))
        assert np.allclose(lineage.corners @ lineage.inherit(x), vertices(domain), rtol=0, atol=1e-14)
        assert measures(domain) == pytest.approx(expected)
        assert exterior_area_is_tagged(domain)
    counts = domain.comm.allgather(len(vertices(domain)))
    return fingerprint(domain), max(counts) / np.mean(counts)


def on_this_communicator():
    return [scrambled(2, 1, steps=5), scrambled(3, 1, steps=2)]


def test_three_ranks_make_the_same_cells_and_share_them():
    for (one, _), (three, load) in zip(
        on_this_communicator(), on_ranks(3, on_this_communicator), strict=True
    ):
        assert three == pytest.approx(one, abs=1e-14)
        assert load < 1.12


def test_curved_cells_keep_their_shape(tmp_path):
    (tmp_path / "shell.geo").write_text(SHELL)
    coarse = read(MPI.COMM_SELF, tmp_path / "shell.geo")
    fine, _ = refine_at(coarse, 2 * scattered(vertices(coarse), 0.02))
    assert measures(fine) == pytest.approx(measures(coarse), rel=1e-7)
    assert exterior_area_is_tagged(fine)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cut_crosses_thin_layers_and_does_not_run_along_them(dim):
    coarse = grid("box", dim, 8)
    coarse.mesh.geometry.x[:, dim - 1] *= 1e-3
    x = vertices(coarse)
    fine, _ = refine_at(coarse, 3 * (x == [0.5, 0.5, 0][-dim:]).all(axis=2))
    assert largest_angle(fine) < 136

    def far(x):
        return np.count_nonzero(abs(x.mean(axis=1)[:, 0] - 0.5) > 0.25)

    assert far(vertices(fine)) == far(x)

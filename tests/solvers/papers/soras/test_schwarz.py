"""SORAS and ORAS against their definitions, built here from submeshes and dense algebra."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

import problems.toolkit.fem.compilation  # noqa: F401  (caches the forms)
from solvers.core.errors import SetupError
from solvers.core.noise import noise
from solvers.core.report import Control
from solvers.drivers.krylov import create_ksp, solve_linear
from solvers.papers.soras.partition import graph_partition, strip_partition
from solvers.papers.soras.schwarz import OptimisedSchwarz
from tests.support import on_ranks

ROBIN = 3.0


def operator(space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return (ufl.inner(u + u.dx(0), v) + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx


def on_left(x):
    return np.isclose(x[0], 0)


@cache
def problem(n=6, degree=1, shape=()):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * n, n])
    space = fem.functionspace(domain, ("Lagrange", degree, shape))
    bcs = [fem.dirichletbc(np.zeros(shape), fem.locate_dofs_geometrical(space, on_left), space)]
    form = fem.form(operator(space))
    matrix = assemble_matrix(form, bcs)
    matrix.assemble()
    return matrix, space, form, bcs


def schwarz(setting, **keys):
    matrix, space, form, bcs = setting
    return OptimisedSchwarz(matrix, space, form, ROBIN, bcs=bcs, **keys).as_pc(matrix)


def dense(pc, method="apply"):
    x, y = pc.getOperators()[0].createVecs()
    columns = []
    for column in np.eye(x.size):
        x.array_w[:] = column
        getattr(pc, method)(x, y)
        columns.append(y.array_r.copy())
    return np.array(columns).T


def by_definition(space, labels, layers, unity, symmetrised):
    """The preconditioner from each subdomain's own mesh."""
    domain, points = space.mesh, space.tabulate_dof_coordinates()
    parts = []
    for label in np.unique(labels):
        depth = np.full(len(points), np.inf)
        inside = labels == label
        depth[space.dofmap.list[inside]] = 0
        for layer in range(1, layers + 1):
            inside = np.isfinite(depth[space.dofmap.list]).any(axis=1)
            depth[space.dofmap.list[inside]] = np.minimum(depth[space.dofmap.list[inside]], layer)
        piece = mesh.create_submesh(domain, 2, np.flatnonzero(inside).astype(np.int32))[0]
        local = fem.functionspace(piece, ("Lagrange", 1))
        piece.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(piece.topology)
        x, y, _ = mesh.compute_midpoints(piece, 1, facets).T
        cut = facets[np.minimum(np.minimum(x, 2 - x), np.minimum(y, 1 - y)) > 1e-9]
        ds = ufl.ds(domain=piece, subdomain_data=mesh.meshtags(piece, 1, cut, 1))(1)
        form = operator(local) + ROBIN * ufl.TrialFunction(local) * ufl.TestFunction(local) * ds
        bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(local, on_left), local)
        robin = fem.assemble_matrix(fem.form(form), bcs=[bc]).to_dense()
        dofs = np.linalg.norm(local.tabulate_dof_coordinates()[:, None] - points, axis=2).argmin(axis=1)
        weights = 1.0 * (depth[dofs] == 0) if unity == "pu1" else 1 - depth[dofs] / layers
        parts.append((dofs, weights, np.linalg.inv(robin)))
    total = sum(np.bincount(dofs, weights, len(points)) for dofs, weights, _ in parts)
    result = np.zeros((len(points), len(points)))
    for dofs, weights, inverse in parts:
        unit = weights / total[dofs]
        result[np.ix_(dofs, dofs)] += unit[:, None] * inverse * (unit if symmetrised else 1.0)
    return result


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    count=st.integers(1, 5),
    layers=st.integers(1, 3),
    unity=st.sampled_from(["pu1", "pu2"]),
    symmetrised=st.booleans(),
)
def test_equals_the_definition_on_ragged_partitions(seed, count, layers, unity, symmetrised):
    space = problem()[1]
    centres = mesh.compute_midpoints(space.mesh, 2, np.arange(144, dtype=np.int32))
    seeds = np.random.default_rng(seed).permutation(centres)[:count]
    labels = np.linalg.norm(centres[:, None] - seeds, axis=2).argmin(axis=1)
    pc = schwarz(problem(), subdomains=labels, overlap=2 * layers, unity=unity, symmetrised=symmetrised)
    np.testing.assert_allclose(
        dense(pc), by_definition(space, labels, layers, unity, symmetrised), atol=1e-11
    )


@pytest.mark.parametrize("symmetrised", [True, False])
@pytest.mark.parametrize("modes", [0, 3])
def test_transpose(symmetrised, modes):
    pc = schwarz(problem(), subdomains=4, symmetrised=symmetrised, coarse_modes=modes)
    np.testing.assert_allclose(dense(pc, "applyTranspose"), dense(pc).T, atol=1e-11)


def iterations(setting, **keys):
    matrix, space, _, bcs = setting
    x, b = matrix.createVecs()
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    b.array_w[:] = noise(points).repeat(space.dofmap.bs)
    bcs[0].set(b.array_w)
    ksp = create_ksp(matrix, "gmres", schwarz(setting, **keys))
    report = solve_linear(ksp, b, x, name="schwarz", control=Control(rtol=1e-6))
    return report.iterations, report.history[3 if report.iterations > 3 else 0]


def test_wider_overlap_helps_odd_widths_too():
    setting = problem(16)
    strips = strip_partition(setting[1].mesh, 3)
    counts = [iterations(setting, subdomains=strips, overlap=width)[0] for width in (3, 5, 9, 200)]
    assert counts == sorted(counts, reverse=True) and counts[0] > counts[2]


@pytest.mark.parametrize("keys", [{"degree": 1}, {"degree": 2}, {"shape": (2,)}])
def test_coarse_space_keeps_the_count_flat_on_graph_partitions(keys):
    setting = problem(32 // keys.get("degree", 1), **keys)
    few, many = (iterations(setting, subdomains=count, coarse_modes=24)[0] for count in (8, 32))
    assert many <= few + 3
    assert many <= 0.6 * iterations(setting, subdomains=32)[0]


def test_one_subdomain_for_each_cell():
    assert iterations(problem(), subdomains=144, coarse_modes=8)[0] < 60


def histories():
    setting = problem(16)
    return [
        iterations(setting, subdomains=strip_partition(setting[1].mesh, 2), overlap=3),
        iterations(setting, subdomains=7, overlap=0),
        iterations(setting, subdomains=7, coarse_modes=4, unity="pu1"),
        iterations(problem(8, degree=2), subdomains=5, symmetrised=False),
    ]


def test_ranks_change_nothing_even_if_one_has_no_subdomain():
    np.testing.assert_allclose(on_ranks(3, histories), histories(), rtol=1e-7)


def test_graph_partition_is_repeatable():
    domain = problem(16)[1].mesh
    assert len({graph_partition(domain, 7).tobytes() for _ in range(20)}) == 1


def test_graph_partition_is_balanced_also_when_cells_are_merged(monkeypatch):
    domain = problem(16)[1].mesh
    for nodes in (100_000, 400):
        monkeypatch.setattr("solvers.papers.soras.partition._GRAPH_NODES", nodes)
        sizes = np.bincount(graph_partition(domain, 6))
        assert len(sizes) == 6 and sizes.max() < 1.15 * sizes.mean()


def test_view_and_options_prefix(tmp_path):
    options = PETSc.Options()
    options["mine_sub_pc_type"] = "ilu"
    pc = schwarz(problem(), subdomains=3, coarse_modes=2, prefix="mine_")
    del options["mine_sub_pc_type"]
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"))
    pc.view(viewer)
    viewer.destroy()
    text = (tmp_path / "view").read_text()
    assert "SORAS: 3 subdomains, overlap 4, PU2, coarse space of 6" in text and "type: ilu" in text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"subdomains": 145}, r"more subdomains \(145\) than cells \(144\)"),
        ({"subdomains": 0}, "at least one"),
        ({"subdomains": np.zeros(3, dtype=int)}, "each cell"),
        ({"subdomains": 2 * (np.arange(144) % 2)}, "Part 1 .* has no cell"),
        ({"subdomains": 2, "overlap": -1}, "overlap"),
        ({"subdomains": 2, "unity": "pu3"}, "pu1"),
    ],
)
def test_bad_arguments(keys, message):
    with pytest.raises(SetupError, match=message):
        schwarz(problem(), **keys)


def test_empty_strips_are_refused():
    with pytest.raises(SetupError, match="strips hold no cell"):
        strip_partition(problem()[1].mesh, 100)

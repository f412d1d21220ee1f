"""The jump penalty keeps the viscous form positive on any cells, and is not much larger than that needs."""

from unittest.mock import patch

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from benchmarks.known_flows import KNOWN_FLOWS
from meshes import Group
from meshes.domain import Domain
from problems import Context
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.settings import CaseSettings
from problems.darcy_stokes.terms import penalty
from problems.toolkit.fem.quadrature import map_points
from solvers.elements.nodal.assembly import assemble
from solvers.elements.nodal.numbering import Numbering
from solvers.matrices.sparse import to_scipy
from tests.problems.darcy_stokes.support import FLUID, brinkman, porous
from tests.support import solve_case


def bad_mesh(rng, dim, curved):
    """A grid whose nodes stray until some cells are nearly flat or folded, then stretched and turned."""
    comm = MPI.COMM_SELF
    grid = mesh.create_unit_square(comm, 3, 2) if dim == 2 else mesh.create_unit_cube(comm, 2, 1, 1)
    element = basix.ufl.element("P", grid.basix_cell(), 1 + curved, shape=(dim,))
    space = fem.functionspace(grid, element)
    nodes = space.tabulate_dof_coordinates()[:, :dim]
    grid = mesh.create_mesh(comm, space.dofmap.list.astype(np.int64), ufl.Mesh(element), nodes)
    x, cells = grid.geometry.x[:, :dim], np.arange(len(grid.geometry.dofmaps[0]))
    points = basix.create_lattice(grid.basix_cell(), 1 + 5 * curved, basix.LatticeType.equispaced, True)

    def volumes():
        return np.linalg.det(map_points(grid, cells, points)[1])

    before, least = volumes(), 10 ** rng.uniform(-3, -0.5)
    for node in rng.permutation(len(x))[:8]:
        start, step = x[node].copy(), rng.normal(size=dim) * 10 ** rng.uniform(-2, 0)
        x[node] += step
        shares = volumes() / before
        x[node] = start
        # A determinant is linear in each node, so the step can end just where the first one gets too small.
        now = volumes() / before
        spoilt = shares < np.minimum(least, now - 1e-9)
        x[node] += step * ((now - least)[spoilt] / (now - shares)[spoilt]).min(initial=1.0)
    x[:] = x * 10 ** rng.uniform(-2, 0, dim) @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    x -= x.min(axis=0)
    return grid


def bad_device(seed, dim, *, curved=False, mixed=False, **keys):
    """Fluid and rock in any cells, and some slip walls. If ``mixed``, also foam and membranes."""
    rng = np.random.default_rng(seed)
    grid = bad_mesh(rng, dim, curved)
    grid.topology.create_connectivity(dim - 1, dim)
    outside = mesh.exterior_facet_indices(grid.topology)
    inside = np.setdiff1d(np.arange(grid.topology.index_map(dim - 1).size_local, dtype=np.int32), outside)
    lid, skin = (np.sort(rng.choice(facets, 2, replace=False)) for facets in (outside, inside))
    regions = {"water": FLUID, "rock": porous(10 ** rng.uniform(-14, -4))}
    if mixed:
        regions["foam"] = brinkman(1.0, mu_eff=10 ** rng.uniform(-3, 3))
        keys["membranes"] = {"skin": {"permeance": 1e6}}
    kinds = rng.permutation(np.resize([0, 1, 0, 2 * mixed, 2 * mixed], len(grid.geometry.dofmaps[0])))
    groups = (
        Group(i + 1, name, np.flatnonzero(kinds == i).astype(np.int32)) for i, name in enumerate(regions)
    )
    domain = Domain(grid, tuple(groups), (Group(1, "lid", lid),), (Group(2, "skin", skin),))
    return domain, CaseSettings(geometry="box", regions=regions, boundaries={"lid": {"slip": True}}, **keys)


def least_eigenvalue(domain, settings, margin):
    """Of the fluid's matrix without the drag, scaled to a unit diagonal."""
    with patch.dict(penalty._MARGINS, {domain.dim: margin}):
        model = Model(domain, settings, Context(comm=domain.comm))
    numbering = Numbering(model.spaces.basis, model.free & model.inside(False))
    A = to_scipy(assemble(model.forms(drag=False), numbering)[0].as_aij()).toarray()
    scale = np.abs(A.diagonal()) ** -0.5
    return np.linalg.eigvalsh(scale * A * scale[:, None])[0]


KINDS = {
    "triangles 1": {"dim": 2, "degree": 1},
    "triangles 2": {"dim": 2, "degree": 2},
    "triangles 3": {"dim": 2, "degree": 3},
    "foam and membranes": {"dim": 2, "mixed": True},
    "revolved": {"dim": 2, "axisymmetric": True},
    "curved triangles 1": {"dim": 2, "degree": 1, "curved": True},
    "curved triangles 2": {"dim": 2, "degree": 2, "curved": True},
    "tetrahedra 1": {"dim": 3, "degree": 1},
    "tetrahedra 2": {"dim": 3, "degree": 2},
    "tetrahedra 3": {"dim": 3, "degree": 3},
    "curved tetrahedra 1": {"dim": 3, "degree": 1, "curved": True},
}


@pytest.mark.parametrize("kind", KINDS)
def test_bad_cells_are_stable_even_without_the_margin(kind):
    devices = [bad_device(seed, **KINDS[kind]) for seed in range(5)]
    assert min(least_eigenvalue(*device, 1.0) for device in devices) > 0
    assert any(least_eigenvalue(*device, 0.3) < 0 for device in devices)


def test_the_default_run_in_3d_is_about_a_per_cent_off():
    result = solve_case("darcy_stokes", dim=3)
    assert result.quantities["flux"]["outlet"] == pytest.approx(KNOWN_FLOWS["inclusion-3d"].value, rel=0.011)
    assert result.solver.iterations <= 45

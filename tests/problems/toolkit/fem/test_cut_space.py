"""Surfaces inside a mesh: their two sides, and the functions that jump across them."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from meshes.sheets import find_sheets
from problems.flow.pieces import connected_pieces
from problems.toolkit.fem.cut_space import broken, cut_space
from tests.support import on_ranks

N = 4


def plane(x):
    return np.isclose(x[0], 0.5)


def ring(x):
    return np.isclose(np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)), 0.25)


# The facets' midpoints; and in the plane the added vertices, the pieces and the sheets.
SURFACES = {
    "plane": (plane, N + 1, 2, 1),
    "open": (lambda x: plane(x) & (x[1] < 0.5), N // 2, 1, 1),
    "branched": (lambda x: plane(x) | (np.isclose(x[1], 0.5) & (x[0] > 0.5)), N + 1 + N // 2 + 1, 3, 3),
    "closed": (ring, 2 * N, 2, 1),
}


def check_surfaces():
    comm, ghosts = MPI.COMM_WORLD, mesh.GhostMode.shared_facet
    square = mesh.create_unit_square(comm, N, N, ghost_mode=ghosts)
    cube = mesh.create_unit_cube(comm, N, N, N, ghost_mode=ghosts)
    for grid, layers in ((square, 1), (cube, N + 1)):
        dim = grid.topology.dim
        grid.topology.create_connectivity(dim - 1, dim)
        indices = grid.topology.index_map(dim - 1)
        facets = np.arange(indices.size_local + indices.num_ghosts, dtype=np.int32)
        corners = grid.geometry.x[mesh.entities_to_geometry(grid, dim - 1, facets)]
        for name, (holds, added, pieces, count) in SURFACES.items():
            inner = corners.mean(axis=1) + 0.1 * (corners[:, 0] - corners.mean(axis=1))
            chosen = facets[holds(corners.mean(axis=1).T) & holds(inner.T)]
            space = cut_space(grid, 1, chosen)
            assert space.dofmap.index_map.size_global == (N + 1) ** dim + added * layers, name
            assert connected_pieces(space)[1] == pieces, name

            sheets = find_sheets(grid, chosen)
            assert sheets.count == count, name
            if name in ("plane", "closed"):
                centres = mesh.compute_midpoints(grid, dim, sheets.front[:, 0].copy())
                inside = centres[:, 0] < 0.5 if name == "plane" else abs(centres[:, :2] - 0.5).max(1) < 0.25
                assert len(set(comm.allreduce(inside.tolist()))) == 1, name

        quadratic = fem.Function(cut_space(grid, 2, chosen))
        quadratic.interpolate(lambda x: x[0] * x[1])
        quadratic.x.scatter_forward()
        copy = broken(quadratic)
        x = copy.function_space.tabulate_dof_coordinates()
        assert np.allclose(copy.x.array, x[:, 0] * x[:, 1])


def test_a_node_has_a_dof_for_each_side_and_a_sheet_faces_one_way():
    check_surfaces()


def test_fans_and_sheets_cross_ranks():
    on_ranks(3, check_surfaces)

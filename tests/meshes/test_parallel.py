"""The same mesh, with its ghosts and its errors, on any number of ranks."""

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import pytest

from meshes import Geometry, MeshError, generate, read, refine
from meshes.builtin.grids import _own_boxes
from meshes.collective import on_root, shared_errors
from tests.meshes.samples import two_squares
from tests.support import on_ranks


def centres(domain, dim, entities):
    """The centres of the entities on all ranks, ghosts included, without repeats."""
    x = dolfinx.mesh.compute_midpoints(domain.mesh, dim, entities)
    return np.unique(np.round(np.concatenate(domain.comm.allgather(x)) + np.pi, 9), axis=0).tolist()


def survey(domain):
    dim, topology = domain.dim, domain.mesh.topology
    cells = topology.index_map(dim)
    covered = np.unique(np.concatenate([region.entities for region in domain.regions]))
    # A facet of an owned cell has both its cells here, unless it is on the boundary.
    own_facets = topology.connectivity(dim, dim - 1).array[: cells.size_local * (dim + 1)]
    lonely = own_facets[np.diff(topology.connectivity(dim - 1, dim).offsets)[own_facets] == 1]
    return {
        "cells": cells.size_global,
        "ghosts have regions": all(
            domain.comm.allgather(len(covered) == cells.size_local + cells.num_ghosts)
        ),
        "exterior": centres(domain, dim - 1, lonely),
        "regions": {group.label: centres(domain, dim, group.entities) for group in domain.regions},
        "boundaries": {group.label: centres(domain, dim - 1, group.entities) for group in domain.boundaries},
    }


def messages(action):
    try:
        action()
    except MeshError as error:
        return set(MPI.COMM_WORLD.allgather(str(error)))


def fail_on_last_rank():
    with shared_errors(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise MeshError("last")


def everything(folder):
    comm = MPI.COMM_WORLD
    tiny = read(comm, folder / "tiny.msh")
    grid = generate(comm, Geometry.named("inclusion", dim=3, n=3, structured=True))
    curved = generate(comm, Geometry.named("cylinder", n=2))
    domains = [tiny, refine(tiny), grid, refine(grid), curved, refine(curved)]
    domains += [generate(comm, Geometry.named("crossed_box", n=n)) for n in (1, 5)]
    return {
        "surveys": [survey(domain) for domain in domains],
        "missing": messages(lambda: read(comm, folder / "absent.msh")),
        "last": messages(fail_on_last_rank),
        "root": set(comm.allgather(on_root(comm, lambda: comm.rank + 7))),
    }


def test_six_ranks_agree_with_one(tmp_path):
    two_squares().write(tmp_path / "tiny.msh")
    serial = everything(tmp_path)
    assert all(survey["ghosts have regions"] for survey in serial["surveys"])
    assert (len(serial["missing"]), serial["last"], serial["root"]) == (1, {"last"}, {7})
    assert on_ranks(6, everything, tmp_path) == serial


class Rank:
    def __init__(self, rank, size):
        self.rank, self.size = rank, size


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 8, 12, 30])
@pytest.mark.parametrize("shape", [(20, 20, 20), (40, 6), (5, 9, 31)])
def test_grid_blocks_are_even_and_cover_the_grid(shape, size):
    blocks = [np.ravel_multi_index(tuple(_own_boxes(Rank(rank, size), shape)), shape) for rank in range(size)]
    assert np.array_equal(np.sort(np.concatenate(blocks)), np.arange(np.prod(shape)))
    assert np.ptp([len(block) for block in blocks]) <= 1

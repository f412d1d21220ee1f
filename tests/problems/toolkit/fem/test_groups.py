"""Groups that overlap, also where only one rank sees them do so."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints

from meshes.builtin.catalogue import Geometry
from meshes.sources import generate
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.groups import first_holders
from tests.support import on_ranks


def assigned_in_order():
    domain = generate(MPI.COMM_WORLD, Geometry.named("box", dim=2, n=8, structured=True))
    index_map = domain.mesh.topology.index_map(2)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x, y, _ = compute_midpoints(domain.mesh, 2, cells).T
    corner, left = x + y < 0.2, x < 0.5
    groups = {"corner": cells[corner], "right": cells[x > 0.75], "left": cells[left]}
    with pytest.raises(CaseError, match="regions 'corner' and 'left' overlap and give two values"):
        first_holders(domain, 2, groups, agree=lambda a, b: False, conflict="two values")
    holder = first_holders(domain, 2, groups, agree=lambda a, b: "right" not in (a, b), conflict="two values")
    expected = np.select([corner, x > 0.75, left], [0, 1, 2], -1)
    return domain.comm.allgather(np.array_equal(holder, expected))


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_first_group_holds_and_a_conflict_reaches_every_rank(ranks):
    assert (assigned_in_order() if ranks == 1 else on_ranks(ranks, assigned_in_order)) == [True] * ranks

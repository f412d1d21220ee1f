"""Solid regions that are cut out, against the exact measures of what is left."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from meshes import Geometry, Group, MeshError, generate, refine
from meshes.data.source import Source
from meshes.selection import midpoints
from meshes.solids import without_regions
from tests.meshes.samples import exterior_area_is_tagged, measures
from tests.meshes.test_parallel import survey
from tests.support import on_ranks


def group(domain, dim, number, name, condition):
    entities = domain.mesh.topology.index_map(dim)
    every = np.arange(entities.size_local + entities.num_ghosts, dtype=np.int32)
    domain.mesh.topology.create_entity_permutations()
    return Group(number, name, every[condition(*midpoints(domain, dim, every).T)])


def ribbed(comm=MPI.COMM_SELF):
    """A box of 4 x 2, with a skin at y = 1, a rib that stands on the skin, and a dam from floor to lid."""
    box = generate(comm, Geometry.named("box", n=2, size=(4, 2)))
    regions = (
        group(box, 2, 11, "rib", lambda x, y: (abs(x - 1) < 0.5) & (abs(y - 1.25) < 0.25)),
        group(box, 2, 12, "dam", lambda x, y: abs(x - 2.75) < 0.25),
        group(box, 2, 1, None, lambda x, y: x < 0.5),
        group(box, 2, 14, "core", lambda x, y: (abs(x - 2.75) < 0.25) & (y < 1)),
    )
    interior = (
        group(box, 1, 21, "skin", lambda x, y: y == 1),
        group(box, 1, 22, "face", lambda x, y: x == 2.5),
    )
    return replace(box, regions=(replace(box.regions[0], number=10), *regions), interior=interior)


def cuts():
    comm = MPI.COMM_WORLD
    artery = generate(comm, Geometry.named("artery", n=1, size=(5, 1, 0.5, 0.7, 3)))
    cube = generate(comm, Geometry.named("inclusion", dim=3, n=4, structured=True))
    domains = [
        without_regions(ribbed(comm), ["rib", "dam"]),
        without_regions(refine(artery), ["wall"]),
        refine(without_regions(cube, ["porous"])),
    ]
    return [(measures(d), d.pieces, exterior_area_is_tagged(d), survey(d)) for d in domains]


def test_what_is_left_on_any_number_of_ranks():
    (box, pieces, *_), (artery, *_), (cube, *_) = alone = cuts()
    assert pieces == 2
    assert box == pytest.approx(
        {"region domain": 6.5, "region 1": 1, "boundary left": 2, "boundary right": 2, "boundary bottom": 3.5}
        | {
            "boundary top": 3.5,
            "boundary rib": 3,
            "boundary dam": 4,
            "boundary face": 2,
            "interior skin": 2.5,
        }
    )
    assert artery["region lumen"] == pytest.approx(5 - 0.3 * 3 / 2, rel=1e-5)
    assert {"region wall", "boundary outer", "boundary ends"}.isdisjoint(artery)
    assert (cube["region fluid"], cube["boundary porous"]) == pytest.approx((7 / 8, 1.5))
    for (sizes, *rest), (expected, *same) in zip(on_ranks(3, cuts), alone, strict=True):
        assert sizes == pytest.approx(expected, rel=1e-12)
        assert rest == same and rest[1]


def test_data_and_digest_stay():
    domain = replace(ribbed(), digest="abc", data={"k": Source})
    left = without_regions(domain, ["RIB"])
    assert (left.digest, left.data, left.pieces) == ("abc", domain.data, 1)
    assert without_regions(domain, []) is domain


def test_what_has_gone_is_named_as_such():
    left = refine(without_regions(ribbed(), ["dam", 1]))
    assert measures(left)["boundary region_1"] == pytest.approx(2)
    with pytest.raises(MeshError, match="'core' is solid, or lies wholly within"):
        left.region("core")
    with pytest.raises(MeshError, match="'left' touches only solid regions"):
        left.boundary("left")
    with pytest.raises(MeshError, match="fill the whole mesh"):
        without_regions(ribbed(), ["domain"])


def test_facets_may_have_the_solids_name_only_if_they_are_its_surface():
    domain = ribbed()
    both_faces = group(domain, 1, 23, "dam", lambda x, y: (x == 2.5) | (x == 3))
    left = without_regions(replace(domain, interior=(both_faces,)), ["dam"])
    assert left.boundary("dam").number == 23
    with pytest.raises(MeshError, match="other facets are called 'Dam' already"):
        without_regions(replace(domain, interior=(replace(domain.interior[1], name="Dam"),)), ["dam"])

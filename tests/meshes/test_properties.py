"""The reader on many random files: a good one gives its mesh, and a damaged one a mesh or a MeshError."""

import itertools
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meshes import MeshError, describe, read, refine
from meshes.preparation.checks import check
from meshes.preparation.elements import Block, Elements, Notes
from meshes.preparation.incidence import set_keys
from meshes.preparation.tidy import tidy
from tests.meshes.samples import TWO_SQUARES, measures, two_squares

SEEDS = st.integers(0, 2**32 - 1)


@settings(max_examples=10)
@given(seed=SEEDS, size=st.sampled_from([1e-9, 1.0, 1e6]))
def test_numbering_order_and_units_do_not_matter(tmp_path_factory, seed, size):
    random = np.random.default_rng(seed)
    mesh = two_squares()
    tags = dict(zip(mesh.nodes, random.choice(10**6, 6, replace=False) + 1, strict=True))
    mesh.nodes = {
        tags[tag]: tuple(size * x for x in mesh.nodes[tag]) for tag in random.permutation(list(tags))
    }
    shuffled = (mesh.elements[i] for i in random.permutation(len(mesh.elements)))
    mesh.elements = [
        (kind, n, [tags[tag] for tag in random.permutation(nodes)]) for kind, n, nodes in shuffled
    ]
    domain = read(MPI.COMM_SELF, mesh.write(tmp_path_factory.mktemp("good") / "mesh.msh"), scale=1 / size)
    assert measures(refine(domain)) == pytest.approx(TWO_SQUARES)


@given(seed=SEEDS)
def test_hexahedra_split_alike_on_both_sides_of_a_face(seed):
    random = np.random.default_rng(seed)
    rows = random.permutation(27).reshape(3, 3, 3)
    points = np.empty((27, 3))
    points[rows.ravel()] = list(itertools.product(range(3), repeat=3))
    points[rows[1, 1, 1]] += random.uniform(-0.2, 0.2, 3)
    corners = [(i, j, k) for k in (0, 1) for i, j in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    cells = [[rows[tuple(np.add(at, corner))] for corner in corners] for at in corners]
    notes = Notes()
    arrays, incidence = tidy(Elements(points, [Block("hexahedron", np.array(cells))]), notes)
    check(arrays, incidence, notes)
    assert abs(incidence.signed_volumes).sum() == pytest.approx(8)
    assert (incidence.twin < 0).sum() == 48


@given(st.lists(st.tuples(*[st.sampled_from([0, 1, 2, 2**30, 2**31])] * 4), min_size=1, max_size=12))
def test_keys_tell_sets_apart_without_overflow(rows):
    keys = set_keys(np.array(rows))
    for (a, key_a), (b, key_b) in itertools.combinations(zip(rows, keys, strict=True), 2):
        assert (key_a == key_b) == (sorted(a) == sorted(b))


def damaged(random, text):
    words = text.replace("\n", " \n ").split(" ")
    for _ in range(random.integers(1, 3)):
        words[random.integers(len(words))] = random.choice(
            ["", "0", "-1", "3", "5", "999999999", "nan", "x", "1e99"]
        )
    return " ".join(words).replace(" \n ", "\n")


def survives(path):
    with suppress(MeshError):
        found = describe(path)
        assert found["worst_quality"] > 0
        assert sum(region["cells"] for region in found["regions"]) >= found["cells"] > 0


@settings(max_examples=25)
@given(seed=SEEDS)
def test_damaged_msh(tmp_path_factory, seed):
    path = tmp_path_factory.mktemp("bad") / "mesh.msh"
    path.write_text(damaged(np.random.default_rng(seed), two_squares().text()))
    survives(path)


XDMF = """<Xdmf> <Domain> <Grid Name="mesh">
<Geometry GeometryType="XY"> <DataItem Format="XML"> 0 0 1 0 3 0 0 1 1 1 3 1 </DataItem> </Geometry>
<Topology TopologyType="Mixed"> <DataItem> 2 2 0 3 4 0 1 4 4 0 4 3 5 1 2 5 4 </DataItem> </Topology>
<Attribute Name="tags" Center="Cell"> <DataItem> 1 1 1 2 </DataItem> </Attribute>
</Grid> </Domain> </Xdmf>"""


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(seed=SEEDS)
def test_damaged_xdmf(tmp_path_factory, seed):
    path = tmp_path_factory.getbasetemp() / "damaged.xdmf"
    path.write_text(damaged(np.random.default_rng(seed), XDMF))
    survives(path)

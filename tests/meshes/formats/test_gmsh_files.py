"""Meshes and scripts as users bring them."""

import logging
import shlex
import unicodedata

from mpi4py import MPI

import numpy as np
import pytest

from meshes import MeshError, describe, read
from tests.meshes.samples import TWO_SQUARES, Msh, exterior_area_is_tagged, measures, two_squares

SHAPES = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.5, 0, 0.25};
"""
GROUPS = """
Physical Surface("bed") = {2};
Physical Surface("all") = {Surface{:}};
Physical Curve("rim") = {Abs(CombinedBoundary{ Surface{:}; })};
Physical Curve("inlet") = {Curve In BoundingBox{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1}};
Mesh.MeshSizeMax = 0.2;
"""
JOINED = SHAPES + "BooleanFragments{ Surface{:}; Delete; }{ }" + GROUPS


def load(path, text=None):
    if text is not None:
        path.write_text(text)
    return read(MPI.COMM_SELF, path)


def test_every_format_gives_the_same_mesh(tmp_path):
    saves = {
        "text_4.msh": "Mesh.MshFileVersion = 4.1;",
        "binary_4.msh": "Mesh.Binary = 1;",
        "binary_2.msh": "Mesh.MshFileVersion = 2.2;",
        "text_2.msh": "Mesh.Binary = 0;",
        "all.msh": "Mesh.MshFileVersion = 4.1; Mesh.SaveAll = 1;",
        "partitioned.msh": "Mesh.SaveAll = 0; PartitionMesh 3;",
        "partitioned_2.msh": "Mesh.MshFileVersion = 2.2;",
    }
    script = (
        JOINED + "Mesh 2; SetOrder 2;" + "".join(f'{how} Save "{name}";\n' for name, how in saves.items())
    )
    expected = measures(load(tmp_path / "script.geo", script))
    assert expected == pytest.approx(
        {"region bed": np.pi / 16, "region all": 2, "boundary rim": 6, "boundary inlet": 1}, rel=1e-3
    )
    (tmp_path / "WINDOWS.MSH").write_bytes((tmp_path / "text_4.msh").read_bytes().replace(b"\n", b"\r\n"))
    for name in [*saves, "WINDOWS.MSH"]:
        assert measures(load(tmp_path / name)) == pytest.approx(expected, rel=1e-12), name


def test_overlapping_unnamed_and_interior_groups(tmp_path, caplog):
    mesh = two_squares()
    mesh.nodes[99] = (0.5, 0.5, 7)
    mesh.elements += [
        ("point", 1, (99,)),
        ("line", 7, (1, 4)),
        ("line", 2, (2, 5)),
        ("line", 8, (2, 5)),
        ("line", 9, (1, 99)),
        ("triangle", 7, (5, 1, 2)),
    ]
    mesh.names |= {(0, 1): "left", (1, 8): "seam", (2, 7): "inlet"}
    with caplog.at_level(logging.INFO):
        domain = load(mesh.write(tmp_path / "mesh.msh"))
    assert domain.dim == domain.mesh.geometry.dim == 2
    assert measures(domain) == pytest.approx(
        TWO_SQUARES | {"region inlet": 0.5, "boundary 7": 1, "interior seam": 1}
    )
    assert "'floor' also has 1 facets inside" in caplog.text
    assert "'9' lies on no cell's side" in caplog.text
    assert domain.boundary("INLET") is domain.boundary(1)
    assert (domain.region("inlet").number, domain.boundary("7").name) == (7, None)
    with pytest.raises(MeshError, match="'seam' lies inside the mesh"):
        domain.boundary("seam")
    with pytest.raises(MeshError, match="Did you mean 'floor'"):
        domain.boundary("flor")


def test_no_groups_make_one_region(tmp_path):
    domain = load(tmp_path / "plain.geo", SHAPES + "BooleanFragments{ Surface{:}; Delete; }{ }")
    assert measures(domain) == pytest.approx({"region domain": 2})
    with pytest.raises(MeshError, match=r'Physical Surface\("name"\)'):
        domain.region("porous")
    with pytest.raises(MeshError, match=r'Physical Curve\("name"\)'):
        domain.boundary("inlet")


def test_cells_outside_the_groups_are_left_out_with_a_warning(tmp_path, caplog):
    script = SHAPES + 'BooleanFragments{ Surface{:}; Delete; }{ } Physical Surface("bed") = {2};'
    assert [region.label for region in load(tmp_path / "part.geo", script).regions] == ["bed"]
    assert "in no physical group" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_accents_and_spaces(tmp_path, encoding):
    folder = tmp_path / "mes données"
    folder.mkdir()
    mesh = two_squares()
    mesh.names[1, 1] = "entrée d'eau"
    mesh.write(folder / unicodedata.normalize("NFD", "côté a.msh"), encoding)
    (folder / "shapes.geo").write_text(SHAPES)
    script = 'Include "shapes.geo";\r\n' + JOINED.removeprefix(SHAPES).replace("inlet", "entrée d'eau")
    (folder / "côté b.geo").write_text(script, encoding=encoding)
    for name in ("côté a.msh", "côté b.geo"):
        group = load(folder / name).boundary(unicodedata.normalize("NFD", "Entrée d'eau"))
        assert group.name == "entrée d'eau"


def test_a_mesh_in_another_coordinate_plane(tmp_path):
    mesh = two_squares()
    mesh.nodes = {tag: (x, 5, y) for tag, (x, y) in mesh.nodes.items()}
    assert load(mesh.write(tmp_path / "mesh.msh")).bounds.tolist() == [[0, 0], [3, 1]]


@pytest.mark.parametrize(
    "options", ["", "Mesh.ElementOrder = 2;", "Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;"]
)
def test_quadrilaterals_among_triangles(tmp_path, options):
    domain = load(tmp_path / "quads.geo", JOINED + "Recombine Surface{2};" + options)
    found = measures(domain)
    assert found["region all"] == pytest.approx(2)
    assert found["region bed"] == pytest.approx(np.pi / 16, rel=1e-3 if options else 0.11)
    assert exterior_area_is_tagged(domain)


def test_a_concave_quadrilateral(tmp_path):
    nodes = {1: (0, 0), 2: (2, 1), 3: (4, 0), 4: (2, 3)}
    domain = load(Msh(nodes, [("quadrilateral", 1, (1, 2, 3, 4))]).write(tmp_path / "dart.msh"))
    assert measures(domain) == pytest.approx({"region 1": 4})


def test_hexahedra_prisms_and_pyramids(tmp_path):
    script = """
    SetFactory("OpenCASCADE");
    Rectangle(1) = {0, 0, 0, 1, 1};
    Rectangle(2) = {1, 0, 0, 1, 1};
    Coherence;
    Transfinite Curve{:} = 4; Transfinite Surface{1}; Recombine Surface{1};
    layers() = Extrude {0, 0, 1} { Surface{1, 2}; Layers{2}; Recombine; };
    Extrude {0, 0, 1} { Surface{layers(0)}; }
    Physical Volume("all") = {Volume{:}};
    Physical Surface("skin") = {Abs(CombinedBoundary{ Volume{:}; })};
    """
    domain = load(tmp_path / "mixed.geo", script)
    assert measures(domain) == pytest.approx({"region all": 3, "boundary skin": 14})
    assert exterior_area_is_tagged(domain)
    assert "hexahedron and prism and pyramid" in describe(tmp_path / "mixed.geo")["notes"][0]


def test_straight_second_order_cells_become_first_order(tmp_path):
    script = SHAPES.replace("Disk", "// Disk") + "Mesh.ElementOrder = 2; Recombine Surface{1};"
    (tmp_path / "square.geo").write_text(script)
    found = describe(tmp_path / "square.geo")
    assert (found["order"], found["regions"][0]["measure"]) == (1, pytest.approx(2))


def test_a_large_scaled_script(tmp_path):
    script = SHAPES.replace("Disk", "// Disk") + "Transfinite Curve{:} = 231; Transfinite Surface{1};\n"
    (tmp_path / "large.geo").write_text(script + "Mesh.ScalingFactor = 0.5;\n")
    found = describe(tmp_path / "large.geo")
    assert (found["cells"], found["bounds"]) == (2 * 230**2, [[0, 0], [1, 0.5]])


def test_a_mesh_file_runs_nothing(tmp_path, capfd):
    witness = tmp_path / "ran"
    command = f'SystemCall "touch {shlex.quote(str(witness))}";\n'
    (tmp_path / "mesh.msh.opt").write_text(command)
    (tmp_path / "mesh.msh").write_text(two_squares().text() + command)
    assert measures(load(tmp_path / "mesh.msh")) == pytest.approx(TWO_SQUARES)
    with pytest.raises(MeshError, match=r"does not start with \$MeshFormat"):
        load(tmp_path / "script.msh", command + two_squares().text())
    assert not witness.exists()
    load(tmp_path / "script.geo", command + 'Printf("hello");' + JOINED)
    assert witness.exists()
    assert capfd.readouterr() == ("", "")


def test_description(tmp_path):
    mesh = two_squares()
    mesh.elements.append(("line", 8, (2, 5)))
    found = describe(mesh.write(tmp_path / "mesh.msh"))
    assert (found["dim"], found["cells"], found["vertices"], found["pieces"]) == (2, 4, 6, 1)
    assert found["edge_lengths"] == pytest.approx([1, 5**0.5])
    assert found["worst_quality"] == pytest.approx(4 * 3**0.5 / 10)
    assert [(g["label"], g["cells"], g["measure"]) for g in found["regions"]] == [
        ("left", 2, 1),
        ("right", 2, 2),
    ]
    assert [(g["label"], g["measure"], g["regions"]) for g in found["boundaries"] + found["interior"]] == [
        ("inlet", 1, ["left"]), ("floor", 3, ["left", "right"]), ("8", 1, ["left", "right"]),
    ]  # fmt: skip
    assert found["contacts"] == [{"regions": ["left", "right"], "facets": 1, "measure": 1}]
    assert found["untagged_boundary_facets"] == 3

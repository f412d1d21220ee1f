"""Each kind of bad mesh gets a message that names it."""

from mpi4py import MPI

import pytest

from meshes import MeshError, describe, read, refine
from tests.meshes.samples import Msh, two_squares

OCC = 'SetFactory("OpenCASCADE");\n'
TWO = 'Physical Surface("a") = {1}; Physical Surface("b") = {2};'
SQUARE = OCC + "Rectangle(1) = {0, 0, 0, 1, 1};\n"


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (SQUARE + "Rectangle(2) = {1, 0, 0, 1, 1};" + TWO, "'a' and 'b' touch or overlap.*BooleanFragments"),
        (SQUARE + "Rectangle(2) = {1, 0.13, 0, 1, 0.5};" + TWO, "'a' and 'b' touch or overlap"),
        (SQUARE + "Disk(2) = {0.5, 0.5, 0, 0.2};" + TWO, "'a' and 'b' touch or overlap"),
        (OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1};", r"Two parts of.*Volume\{:\}"),
        (OCC + "Sphere(1) = {0, 0, 0, 1}; Delete{ Volume{1}; }", "surface that lies in no coordinate plane"),
        (SQUARE + "Mesh.ElementOrder = 3;", "triangle with 10 nodes.*ElementOrder"),
        (SQUARE + "Rectangle(2) = {0, 0;", "'bad.geo', line 3: syntax error"),
        (SQUARE + "Exit;", "Remove its 'Exit'"),
        ("Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};", "no triangles or tetrahedra"),
        ("// nothing yet\n", "no triangles or tetrahedra"),
    ],
)
def test_scripts(tmp_path, script, message):
    (tmp_path / "bad.geo").write_text(script + "\n")
    with pytest.raises(MeshError, match=message):
        describe(tmp_path / "bad.geo")


@pytest.mark.parametrize(
    ("nodes", "elements", "message"),
    [
        ({6: ("nan", 1)}, [], "NaN"),
        ({6: (1e200, 1)}, [], "infinite or above"),
        ({6: (2, 0)}, [], r"cell at \(2, 0\) has no area"),
        ({4: (0.9, 0.1)}, [], r"Cells overlap at \(0.5, 0.5\)"),
        ({6: (3, 1, 0.5)}, [], "no coordinate plane"),
        ({7: (0.5, 2)}, [("triangle", 1, (2, 5, 7))], "Three or more cells"),
        ({}, [("triangle", 1, (2, 5, 70))], "damaged"),
        (
            {7: (2, 1), 8: (2, 2), 9: (1.5, 1.5), 10: (2.5, 1.5)},
            [("triangle6", 3, (5, 6, 8, 7, 10, 9))],
            "mixes",
        ),
    ],
)
def test_meshes(tmp_path, nodes, elements, message):
    mesh = two_squares()
    mesh.nodes |= nodes
    mesh.elements += elements
    with pytest.raises(MeshError, match=message):
        describe(mesh.write(tmp_path / "bad.msh"))


def test_an_inverted_curved_cell(tmp_path):
    nodes = {1: (0, 0), 2: (1, 0), 3: (0, 1), 4: (0.5, 0.6), 5: (0.5, 0.5), 6: (0, 0.5)}
    with pytest.raises(MeshError, match="inside out"):
        describe(Msh(nodes, [("triangle6", 1, tuple(nodes))]).write(tmp_path / "bad.msh"))


def test_a_slit_and_a_gap_are_warned_of(tmp_path):
    slit = two_squares()
    slit.nodes |= {7: (1, 0), 8: (1, 2)}
    slit.elements = [
        ("triangle", 1, nodes) for nodes in [(1, 2, 5), (1, 5, 4), (7, 3, 6), (7, 6, 5), (4, 5, 8), (5, 6, 8)]
    ]
    assert "slit at (1, 0.5)" in describe(slit.write(tmp_path / "slit.msh"))["notes"][0]
    (tmp_path / "gap.geo").write_text(SQUARE + "Rectangle(2) = {1.01, 0, 0, 1, 1};" + TWO)
    assert "2 separate pieces" in describe(tmp_path / "gap.geo")["notes"][0]
    assert refine(read(MPI.COMM_SELF, tmp_path / "gap.geo")).pieces == 2


@pytest.mark.parametrize(
    ("library", "message"),
    [
        ("raise OSError('libGLU.so.1: cannot open')", r"gmsh does not start \(OSError: libGLU.*libglu1-mesa"),
        ("import os; os.kill(os.getpid(), 9)", "it stopped without a message"),
    ],
)
def test_gmsh_fails_to_load_or_dies(tmp_path, monkeypatch, library, message):
    (tmp_path / "gmsh.py").write_text(library)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(MeshError, match=message):
        describe(two_squares().write(tmp_path / "mesh.msh"))


def test_files(tmp_path):
    text = two_squares().text()
    (tmp_path / "short.msh").write_text(text[: len(text) // 2])
    (tmp_path / "empty.msh").touch()
    (tmp_path / "mesh.stl").write_text(text)
    (tmp_path / "folder.msh").mkdir()
    for name, message in {
        "short.msh": "cut short",
        "empty.msh": "is empty",
        "mesh.stl": r"must end in \.msh",
        "folder.msh": "is a folder",
        "Shot.msh": "no such file. Did you mean 'short.msh'",
        "nowhere/a.msh": "no such file",
        "x" * 300 + ".msh": "too long|no such file",
    }.items():
        with pytest.raises(MeshError, match=message):
            describe(tmp_path / name)

"""The ways in which other meshers mark regions and boundaries."""

import itertools

import gmsh
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOIOSS import vtkIOSSReader

from meshes import MeshError, describe
from meshes.formats.structural.exodus_files import read_exodus
from tests.meshes.data.samples import write_lattice
from tests.meshes.formats.writers import write_exodus

CUBE = np.array(
    [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)], float
)


def sizes(path, text=None, **options):
    if text is not None:
        path.write_text(text)
    found = describe(path, **options)
    return {group["label"]: round(group["measure"], 9) for group in found["regions"] + found["boundaries"]}


@pytest.mark.parametrize(
    ("kind", "cell", "count"),
    [
        ("TETRA", [0, 1, 3, 4], 4),
        ("PYRAMID", [0, 1, 2, 3, 4], 5),
        ("WEDGE", [0, 1, 3, 4, 5, 7], 5),
        ("HEX8", range(8), 6),
    ],
)
def test_exodus_sides_are_those_that_vtk_reads(tmp_path, kind, cell, count):
    side_sets = [(side, f"side{side}", [(1, side)]) for side in range(1, count + 1)]
    path = write_exodus(tmp_path / "cell.e", CUBE, [(1, "cell", [list(cell)], kind)], side_sets)
    reader = vtkIOSSReader()
    reader.AddFileName(str(path))
    reader.UpdateInformation()
    reader.GetSideSetSelection().EnableAllArrays()
    reader.Update()
    for i, block in enumerate(read_exodus(path).blocks[1:], 1):
        corners = vtk_to_numpy(
            reader.GetOutputDataObject(0).GetPartition(i, 0).GetCell(0).GetPoints().GetData()
        )
        assert sorted(CUBE[block.nodes[0]].tolist()) == sorted(corners.tolist())
    assert len(describe(path)["boundaries"]) == count


def test_abaqus_bricks_with_node_sets_and_an_included_file(tmp_path):
    """The nodes of the walls span the inlet too, which is one cell wide."""
    x = np.array(list(itertools.product(range(4), range(2), range(2))))
    (tmp_path / "nodes.inp").write_text(
        "".join(f"{10 + i}, {a}, {b}, {c}\n" for i, (a, b, c) in enumerate(x))
    )
    bricks = [10 + 4 * i + np.array([0, 4, 6, 2, 1, 5, 7, 3]) for i in range(3)]
    lines = ["*node, nset=Nall", "*INCLUDE, INPUT=nodes.inp", "*ELEMENT, TYPE=C3D8R,", "  ELSET=Eall"]
    lines += [
        f"{i}, {', '.join(map(str, n[:5]))},\n** more\n{', '.join(map(str, n[5:]))}"
        for i, n in enumerate(bricks, 1)
    ]
    lines += ['*ELSET, ELSET="first, two"', "1, 2", "*NSET, NSET=inlet, GENERATE", "10, 13"]
    lines += [
        "*NSET, NSET=near",
        "INLET, 14, 16",
        "*SURFACE, NAME=outlet",
        "3, S4",
        "*STEP",
        "*NODE PRINT",
        "U",
    ]
    lines += ["*NSET, NSET=floor, GENERATE", "10, 24, 2", ""]
    found = sizes(tmp_path / "bar.inp", "\n".join(lines))
    assert found.pop("near") >= 2
    assert found == {"Eall": 3, "first, two": 2, "inlet": 1, "outlet": 1, "floor": 3}


def test_a_node_set_of_walls_leaves_the_corners_of_the_inlet_alone(tmp_path):
    x = np.array(list(itertools.product(range(3), repeat=3)))
    corners = (CUBE @ [9, 3, 1]).astype(int)
    lines = ["*NODE", *(f"{i}, {a}, {b}, {c}" for i, (a, b, c) in enumerate(x, 1)), "*ELEMENT, TYPE=C3D8"]
    lines += [", ".join(map(str, [i + 1, *(i + 1 + corners)])) for i in np.flatnonzero((x < 2).all(axis=1))]
    for name, chosen in {
        "inlet": x[:, 0] == 0,
        "outlet": x[:, 0] == 2,
        "walls": (x[:, 1:] != 1).any(axis=1),
    }.items():
        lines += [f"*NSET, NSET={name}", ", ".join(map(str, np.flatnonzero(chosen) + 1))]
    found = sizes(tmp_path / "cube.inp", "\n".join([*lines, ""]))
    assert found == {"domain": 8, "inlet": 4, "outlet": 4, "walls": 16}


def unv(*datasets):
    return "".join(
        f"    -1\n{number:6}\n" + "".join(f"{row}\n" for row in rows) + "    -1\n"
        for number, rows in datasets
    )


def test_a_unv_file_in_the_layout_of_salome(tmp_path):
    """All elements have one property, so only the groups tell them apart. One cell is in none."""

    def row(*numbers):
        return "".join(f"{number:10}" for number in numbers)

    nodes, elements, groups = [], [row(1, 11, 2, 1, 7, 2), row(0, 1, 1), row(1, 4)], []
    for i, x in enumerate([(0, 0), (1, 0), (3, 0), (0, 1), (1, 1), (3, 1)], 1):
        nodes += [row(i, 1, 1, 11), "".join(f"{c:25.16E}" for c in (*x, 0))]
    elements += [row(2, 11, 2, 1, 7, 2), row(0, 1, 1), row(1, 2)]
    for i, cell in enumerate([(1, 2, 5), (1, 5, 4), (2, 3, 6), (2, 6, 5)], 3):
        elements += [row(i, 41, 2, 1, 7, 3), row(*cell)]
    for number, (name, members) in enumerate({"inlet": [1], "left side": [3, 4], "lower": [3, 5]}.items(), 1):
        groups += [row(number, *[0] * 6, len(members)), name, "".join(row(8, m, 0, 0) for m in members)]
    units = ["         1  SI: Meter (newton)         2", f"{1:25.16E}" * 3, f"{273.15:25.16E}"]
    text = unv((164, units), (2411, nodes), (2412, elements), (2467, groups))
    assert sizes(tmp_path / "a.unv", text) == {"left side": 1, "lower": 1.5, "untagged": 1, "inlet": 1}


NASTRAN = """$ a deck
SOL 101
CEND
BEGIN BULK
GRID,1,,0.,0.,0.
GRID,2,0,6.,0.,0.
GRID           3              0.    1.+1      0.
GRID*                  4                              0.              0.
*                   1.-1
GRID           5              0.      0.     -.2
CTETRA         1       7       1       2       3       4
CTETRA,2,8,1,3,2,5
CTRIA3         3       9       1       2       4
PSOLID         7       1
ENDDATA
"""


def test_nastran_in_free_short_and_long_fields(tmp_path):
    assert sizes(tmp_path / "a.bdf", NASTRAN) == {"7": 1, "8": 2, "9": 0.3}
    (tmp_path / "more.bdf").write_text(f"CTRIA3* {4:16}{10:16}{1:16}{2:16}*A\n*A      {5:16}")
    assert sizes(tmp_path / "a.bdf", NASTRAN.replace("PSOLID ", "include 'more.bdf'\nPSOLID "))["10"] == 0.6
    with pytest.raises(MeshError, match="local coordinate system"):
        sizes(tmp_path / "a.bdf", NASTRAN.replace("GRID,2,0,", "GRID,2,5,"))


def test_medit_in_two_dimensions_with_the_reference_zero(tmp_path):
    text = "MeshVersionFormatted 2\n\nDimension 2\n\nVertices\n4\n0 0 1\n2 0 1\n2 1 1\n0 3 1\n"
    text += "Edges\n2\n1 2 0\n4 1 5\nTriangles\n2\n1 2 3 0\n1 3 4 1\nEnd\n"
    (tmp_path / "a.mesh").write_text(text)
    found = describe(tmp_path / "a.mesh")
    assert [(g["label"], g["measure"]) for g in found["regions"]] == [
        ("0", pytest.approx(1)),
        ("1", pytest.approx(3)),
    ]
    assert [(g["label"], g["measure"]) for g in found["boundaries"]] == [("0", 2), ("5", 3)]


def test_region_field_chooses_among_the_fields_of_cells(tmp_path):
    fields = {
        "layer": np.array([[1], [1], [2]]),
        "material": np.array([[5], [6], [6]]),
        "k": np.full((3, 1), 0.5),
    }
    path = write_lattice(tmp_path / "a.vtu", [3, 1], fields)
    assert sizes(path) == {"5": 1, "6": 2}
    assert any("'region_field' chooses another: layer" in note for note in describe(path)["notes"])
    assert sizes(path, region_field="Layer") == {"1": 2, "2": 1}
    for name, message in (("k", "one whole number for each cell"), ("layers", "Did you mean 'layer'")):
        with pytest.raises(MeshError, match=message):
            sizes(path, region_field=name)


def test_cad_solids_are_joined_and_stay_round(tmp_path):
    """A plug that is drawn inside a pipe, and a cap that touches its end."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for start, length in ((0, 4), (1, 1), (4, 0.5)):
        gmsh.model.occ.addCylinder(start, 0, 0, length, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(path := tmp_path / "pipe.brep"))
    gmsh.finalize()
    found = describe(path, mesh_size=0.6)
    assert (found["order"], found["pieces"]) == (2, 1)
    assert [g["measure"] for g in found["regions"]] == pytest.approx(np.pi * np.array([3, 1, 0.5]), rel=0.05)
    assert [contact["regions"] for contact in found["contacts"]] == [["1", "2"], ["1", "3"]]
    with pytest.raises(MeshError, match=r"asks for about .* before 'scale'"):
        describe(path, mesh_size=6e-4)

"""Scattered points, and their tables as spreadsheets and scripts save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meshes import MeshError
from meshes.data import spreadsheet
from meshes.data.files import DataFile
from meshes.data.points import Points, read_points

ROWS = [(0.25, -0.5, 1250.5), (0.75, 0.125, 3.5e-3)]
SQUARE = np.array([[0.0, 0.0], [1.0, 1.0]])


def table(tmp_path, content, column=None, dim=2):
    path = tmp_path / "wells.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [tuple(row) for row in np.column_stack(read_points(path, dim, column)).tolist()]


@pytest.mark.parametrize(
    "content",
    [
        "x,y,k\n0.25,-0.5,1250.5\n0.75,0.125,3.5e-3",
        "0.25,-0.5,1250.5\n0.75,0.125,3.5e-3\n",
        "\ufeffWells, May;;\r\n\r\nX (m);Y (m);k [mD]\r\n0,25;-0,5;1.250,5\r\n;;\r\n0,75;0,125;3,5E-03\r\n",
        "sep=;\nx;y;k\n0.25;\u22120.5;1'250.5\n0.75;0.125;0.0035\n",
        'x,y,k\n"0,25","-0,5","1\u202f250,5"\n"0,75","0,125","0,0035"\n',
        'k,name,y,x\n"1,250.5",#1,-0.5,0.25\n.0035,"Süd, 2",0.125,0.75\n'.encode("cp1252"),
        "x\ty\tk\nm\tm\tmD\n0.25\t-0.5\t1250.5\nx\ty\tk\n0.75\t0.125\t0.0035\n".encode("utf-16"),
        "# run 1 of 2 in 3 days\n# x y k\n  0.25  -0.5  1250.5\n  0.75  0.125  3.5D-3\n",
        ",x,y,z,k\r0,0.25,-0.5,7,1250.5\r1,0.75,0.125,7,0.0035\r",
        '"k","Points:0","Points:1","Points:2"\n1250.5,0.25,-0.5,0\n0.0035,0.75,0.125,0\n# end\n',
    ],
    ids=range(10),
)
def test_one_table_saved_in_many_ways(tmp_path, content):
    assert table(tmp_path, content) == ROWS


def test_a_column_is_chosen_by_name_with_or_without_its_unit(tmp_path):
    content = "x,y,porosity,K (mD)\n0.25,-0.5,,1250.5\n0.75,0.125,0.2,3.5e-3"
    assert table(tmp_path, content, "k") == table(tmp_path, content, "K (mD)") == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,k\n0,0,1\n1,0,NaN", "Line 3 has 'NaN' in column 'k'"),
        ("x,y,k\n#N/A,0,1\n1,0,2", "Line 2 has '#N/A' in column 'x'"),
        ("x,y,k\n0,0,1\n1,0", "Line 3 has nothing in column 'k'"),
        ("x,y,k\n0,0,1e999", "too large"),
        ("x,y,k\n0,25,0,5,1", "Decimal commas need semicolons"),
        ("x;y;k\n0,5;0.25;1", "mixes decimal points and commas"),
        ("x;y;k\n0;1;1.250", "Line 2 has '1.250' .* decimals or thousands"),
        ("x\ty\tk\n0\t1\t1,250", "decimals or thousands"),
        ("x,y,kx,ky\n0,0,1,2", "'kx', 'ky'. Name one as 'column'"),
        ("x,y,z,k\n0,0,0,1\n0,0,1,2", "differ in z"),
        ("north,east,k\n0,0,1", "Two must be x and y"),
        ("0,0,1,2", "no row that names them"),
        ("x,y,k\n", "no row of numbers"),
        ("PK\3\4\0\0", "not a text file"),
    ],
)
def test_faults_name_the_line(tmp_path, content, message):
    with pytest.raises(MeshError, match=message):
        table(tmp_path, content)


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(spreadsheet.MAX_BYTES + 1)
    with pytest.raises(MeshError, match="the limit is"):
        read_points(tmp_path / "large.csv", 2, None)


@given(st.integers(0, 2**32), st.sampled_from([1e-6, 1, 1e4]), st.sampled_from([2, 3]))
def test_the_nearest_point_holds(seed, scale, dim):
    random = np.random.default_rng(seed)
    points, x = scale * random.random((2, 12, dim))
    nearest = np.linalg.norm(x[:, None] - points, axis=2).argmin(axis=1)
    assert Points(points, np.arange(12.0))(x)[0].tolist() == nearest.tolist()


def test_what_points_cover():
    log = Points(np.array([[0.5, 0.1], [0.5, 0.2]]), np.array([1.0, 2.0]))
    assert log(np.array([[40, 0.0], [0.5, 0.45], [0.5, 0.55]]))[1].tolist() == [True, True, False]
    with pytest.raises(MeshError, match=r"\(0, 0\) both 1 and 2"):
        Points(np.zeros((2, 2)), np.array([1.0, 2.0]))


def test_points_in_millimetres_need_their_scale(tmp_path):
    table(tmp_path, "x,y,k\n0,0,1\n1000,1000,2")
    with pytest.raises(MeshError, match="another unit"):
        DataFile(file=tmp_path / "wells.csv").read(SQUARE, 1.0)
    assert DataFile(file=tmp_path / "wells.csv", scale=1e-3).read(SQUARE, 1.0)(SQUARE)[0].tolist() == [1, 2]

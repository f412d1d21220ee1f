"""Cell and point fields of mesh files, as VTK, DOLFINx and gmsh write them."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io import VTKFile, XDMFFile
from dolfinx.mesh import create_rectangle

from meshes import MeshError
from meshes.data.fields import MeshField
from meshes.data.files import DataFile
from problems.toolkit.fem.symbolic import Scope
from tests.meshes.data.samples import write_lattice
from tests.meshes.formats.writers import write_exodus
from tests.meshes.samples import two_squares

RANDOM = np.random.default_rng(0)
BOX = np.array([[0, 0, 0], [3.0, 2e-3, 1.0]])


def linear(x):
    return 1 + 2 * x[:, 0] - 500 * x[:, 1]


def sample(path, x, **keys):
    values, covered = DataFile(file=path, **keys).read(BOX[:, : x.shape[1]], 1.0)(x)
    assert covered.all()
    return values


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.vtu", {}),
        ("a.vtu", {"DataMode": 0}),
        ("a.vtu", {"DataMode": 1, "CompressorType": 0, "HeaderType": 64}),
        ("a.vtu", {"DataMode": 1, "CompressorType": 3, "BlockSize": 64}),
        ("a.vtu", {"EncodeAppendedData": 0, "ByteOrder": 0}),
        ("a.vtu", {"EncodeAppendedData": 0, "CompressorType": 0}),
        ("a.vtk", {}),
        ("a.vtk", {"FileType": 2}),
        ("a.vtk", {"FileType": 2, "FileVersion": 42}),
    ],
)
def test_thin_voxels_in_every_layout_of_vtk(tmp_path, name, settings):
    k = RANDOM.random((3, 4, 2, 3))
    path = write_lattice(tmp_path / name, BOX[1], {"k tensor": k}, {"p": linear}, **settings)
    unit = RANDOM.random((200, 3))
    exact = k[*(unit * k.shape[:3]).astype(int).T, 1]
    assert sample(path, unit * BOX[1], field="K tensor", component=1) == pytest.approx(exact, rel=1e-9)
    assert sample(path, unit * BOX[1], field="p") == pytest.approx(linear(unit * BOX[1]), abs=1e-7)


def test_functions_that_dolfinx_writes(tmp_path):
    mesh = create_rectangle(MPI.COMM_SELF, BOX[:, :2], [3, 2])
    k, p = (fem.Function(fem.functionspace(mesh, e), name=n) for e, n in ((("DG", 0), "k"), (("P", 1), "p")))
    k.interpolate(lambda x: np.floor(x[0]) + 0.5)
    p.interpolate(lambda x: linear(x.T))
    with XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(k)
        file.write_function(p)
    with VTKFile(MPI.COMM_SELF, tmp_path / "b.pvd", "w") as file:
        file.write_function([k, p])
    x = RANDOM.random((50, 2)) * BOX[1, :2]
    for path in (tmp_path / "a.xdmf", *tmp_path.glob("b*.vtu")):
        assert sample(path, x, field="k") == pytest.approx(np.floor(x[:, 0]) + 0.5)
        assert sample(path, x, field="p") == pytest.approx(linear(x))

    finer = create_rectangle(MPI.COMM_SELF, BOX[:, :2], [5, 3])
    scope = Scope(finer, data={"p": DataFile(file=tmp_path / "a.xdmf", field="p").read(BOX[:, :2], 1.0)})
    function = scope("p")
    assert function.x.array == pytest.approx(linear(function.function_space.tabulate_dof_coordinates()))


def test_views_of_gmsh_and_variables_of_exodus(tmp_path):
    mesh, x = two_squares(), np.array([[0.9, 0.1], [0.1, 0.9], [2.9, 0.1], [1.1, 0.9]])
    points = np.array(list(mesh.nodes.values()), dtype=float)
    text = mesh.text()
    for kind, name, rows in (
        ("Element", "k", zip((7, 6, 5, 4), (4, 3, 2, 1), strict=True)),
        ("Node", "p", enumerate(linear(points), 1)),
    ):
        lines = [f"{tag} {value}" for tag, value in rows]
        text += "\n".join(
            [f"${kind}Data", "1", f'"{name}"', "1\n0\n3\n0\n1", str(len(lines)), *lines, f"$End{kind}Data\n"]
        )
    (tmp_path / "a.msh").write_text(text)
    cells = [np.array(nodes) - 1 for kind, _, nodes in mesh.elements if kind == "triangle"]
    variables = {
        "name_elem_var": np.array([["k", ""]], "S1"),
        "name_nod_var": np.array([["p", ""]], "S1"),
        "vals_elem_var1eb1": np.array([[0.0, 0], [1, 2]]),
        "vals_elem_var1eb2": np.array([[0.0, 0], [3, 4]]),
        "vals_nod_var1": np.array([np.zeros(6), linear(points)]),
    }
    write_exodus(
        tmp_path / "a.e",
        points,
        [(1, "", cells[:2], "TRI3"), (2, "", cells[2:], "TRI3")],
        [(1, "", [(1, 1)])],
        variables,
    )
    for name in ("a.msh", "a.e"):
        assert sample(tmp_path / name, x, field="k").tolist() == [1, 2, 3, 4]
        assert sample(tmp_path / name, x, field="p") == pytest.approx(linear(x))


def test_a_hole_is_not_covered():
    points = np.array([[0, 0], [1, 0], [0, 1], [3, 3], [2, 3], [3, 2.0]])
    field = MeshField(points, np.arange(6).reshape(2, 3), np.array([1.0, 2.0]), continuous=False)
    assert field(np.array([[0.51, 0.51], [1.5, 1.5], [3, 3]]))[1].tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"field": "perm"}, "no field 'perm'.* It has: gaps, k"),
        ({}, "Name one of its fields"),
        ({"field": "k"}, "3 component.* from 0 to 2"),
        ({"field": "gaps"}, r"NaN at \(2"),
        ({"field": "k", "extent": ((0, 1), (0, 1))}, "Remove 'extent'"),
    ],
)
def test_faults(tmp_path, keys, message):
    fields = {"k": np.ones((3, 1, 3)), "gaps": np.array([[1], [1], [np.nan]])}
    with pytest.raises(MeshError, match=message):
        sample(write_lattice(tmp_path / "a.vtu", [3, 1], fields), np.zeros((1, 2)), **keys)

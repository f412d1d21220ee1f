"""Groups numbered 0, and comments, in every format."""

from mpi4py import MPI

import pytest

from meshes import MeshError, read
from tests.meshes.formats.test_xdmf_files import write_with_dolfinx
from tests.meshes.samples import TWO_SQUARES, measures, two_squares

SAVES = {
    "text_4.msh": "Mesh.MshFileVersion = 4.1;",
    "binary_4.msh": "Mesh.Binary = 1;",
    "binary_2.msh": "Mesh.MshFileVersion = 2.2;",
    "text_2.msh": "Mesh.Binary = 0;",
    "partitioned_2.msh": "PartitionMesh 2;",
    "partitioned_4.msh": "Mesh.MshFileVersion = 4.1;",
}
SHAPES = {
    2: "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1};",
    3: "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 2, 1, 1};",
}
COMMENTS = b"$Comments\nMade by a script; $Nodes follow.\n$Elements\n$MeshFormat 9\n$EndComments\n"


def load(path):
    return read(MPI.COMM_SELF, path)


@pytest.mark.parametrize(("dim", "cell", "facet"), [(2, "Surface", "Curve"), (3, "Volume", "Surface")])
def test_group_zero_and_comments_in_every_format(tmp_path, caplog, dim, cell, facet):
    (tmp_path / "zero.geo").write_text(
        f"""SetFactory("OpenCASCADE"); {SHAPES[dim]} Coherence;
        Physical {cell}(0) = {{1}}; Physical {cell}(1) = {{2}};
        Physical {facet}(0) = {{{facet} In BoundingBox{{-0.1, -0.1, -0.1, 0.1, 1.1, 1.1}}}};
        Mesh.MeshSizeMin = 1; Mesh {dim};
        """
        + "".join(f'{how} Save "{name}";\n' for name, how in SAVES.items())
    )
    expected = pytest.approx({"region 0": 1, "region 1": 2, "boundary 0": 1})
    domain = load(tmp_path / "zero.geo")
    assert measures(domain) == expected
    for name in SAVES:
        content = (tmp_path / name).read_bytes().replace(b"$Nodes", COMMENTS + b"$Nodes")
        (tmp_path / name).write_bytes(COMMENTS + content)
        assert measures(load(tmp_path / name)) == expected, name
    groups = {"cells": (dim, domain.regions), "facets": (dim - 1, domain.boundaries)}
    assert measures(load(write_with_dolfinx(tmp_path / "zero.xdmf", domain, groups))) == expected
    assert "no physical group" not in caplog.text


def test_a_named_group_zero_keeps_its_name_and_leaves_the_others_theirs(tmp_path):
    mesh = two_squares()
    mesh.elements = [(kind, number - 1, nodes) for kind, number, nodes in mesh.elements]
    mesh.names = {(dim, number - 1): name for (dim, number), name in mesh.names.items()}
    domain = load(mesh.write(tmp_path / "mesh.msh"))
    assert measures(domain) == pytest.approx(TWO_SQUARES)
    assert domain.region(0).name == "left"


def test_zero_on_every_cell_is_the_whole_mesh(tmp_path):
    mesh = two_squares()
    mesh.names = {(1, 1): "inlet", (1, 2): "floor"}
    mesh.elements = [(kind, number * (kind == "line"), nodes) for kind, number, nodes in mesh.elements]
    domain = load(mesh.write(tmp_path / "cells.msh"))
    assert domain.region("domain") is domain.region(0)
    mesh.elements = [(kind, 0, nodes) for kind, _, nodes in mesh.elements]
    assert measures(load(mesh.write(tmp_path / "all.msh"))) == pytest.approx({"region domain": 3})


@pytest.mark.parametrize("start", ["\n \n", "$Comments\r\n$EndComments\r\n\r\n$Licence\nCC0\n$EndLicence\n"])
def test_what_precedes_the_header_is_skipped(tmp_path, start):
    (tmp_path / "mesh.msh").write_text(start + two_squares().text() + COMMENTS.decode())
    assert measures(load(tmp_path / "mesh.msh")) == pytest.approx(TWO_SQUARES)


@pytest.mark.parametrize("text", ["$Comments\n$EndComments\nPoint(1) = {0, 0, 0};\n", "$Comments\n"])
def test_comments_do_not_make_a_script_a_mesh(tmp_path, text):
    (tmp_path / "mesh.msh").write_text(text + two_squares().text())
    with pytest.raises(MeshError, match=r"does not start with \$MeshFormat"):
        load(tmp_path / "mesh.msh")

"""XDMF files in the layouts of DOLFINx and of meshio."""

import re

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import meshtags

from meshes import Geometry, MeshError, generate, read
from tests.meshes.samples import measures, two_squares
from tests.meshes.test_refinement import SHELL


def write_with_dolfinx(path, domain, named_groups, encoding=XDMFFile.Encoding.HDF5):
    with XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
        file.write_mesh(domain.mesh)
        for name, (dim, groups) in named_groups.items():
            entities = np.concatenate([group.entities for group in groups])
            values = np.concatenate(
                [np.full(len(group.entities), group.number, np.int32) for group in groups]
            )
            tags = meshtags(domain.mesh, dim, np.sort(entities), values[np.argsort(entities)])
            tags.name = name
            file.write_meshtags(tags, domain.mesh.geometry)
    return path


@pytest.mark.parametrize(
    ("geometry", "encoding"),
    [
        (Geometry.named("channel", n=2, structured=True), XDMFFile.Encoding.ASCII),
        (Geometry.named("channel", dim=3, n=2, structured=True), XDMFFile.Encoding.HDF5),
        (Geometry.named("cylinder", n=2), XDMFFile.Encoding.HDF5),
    ],
)
def test_dolfinx_tags(tmp_path, geometry, encoding):
    domain = generate(MPI.COMM_SELF, geometry)
    groups = {"cells": (domain.dim, domain.regions), "facets": (domain.dim - 1, domain.boundaries)}
    copy = read(MPI.COMM_SELF, write_with_dolfinx(tmp_path / "mon maillé.xdmf", domain, groups, encoding))
    assert list(measures(copy).values()) == pytest.approx(list(measures(domain).values()), rel=1e-12)
    assert [group.label for group in copy.boundaries] == [str(group.number) for group in domain.boundaries]


def test_curved_tetrahedra_with_some_tags_in_several_grids(tmp_path):
    (tmp_path / "shell.geo").write_text(SHELL)
    domain = read(MPI.COMM_SELF, tmp_path / "shell.geo")
    groups = {
        "cells": (3, [domain.region("core")]),
        "skin": (2, domain.boundaries),
        "rind": (2, domain.interior),
    }
    found = measures(read(MPI.COMM_SELF, write_with_dolfinx(tmp_path / "shell.xdmf", domain, groups)))
    expected = measures(domain)
    expected["region 2"] = expected.pop("region core")
    expected["region untagged"] = expected.pop("region all") - expected["region 2"]
    assert found == pytest.approx(expected, rel=1e-12)


def write_like_meshio(path, kind, topology, attributes):
    points = np.array([(*x, 0.0) for x in two_squares().nodes.values()])
    with h5py.File(path.with_suffix(".h5"), "w") as file:

        def item(values):
            data = file.create_dataset(f"data{len(file)}", data=values, compression="gzip")
            shape = " ".join(map(str, data.shape))
            return f'<DataItem Dimensions="{shape}" Format="HDF">{path.stem}.h5:{data.name}</DataItem>'

        body = f'<Geometry GeometryType="XYZ">{item(points)}</Geometry>'
        body += f'<Topology TopologyType="{kind}">{item(topology)}</Topology>'
        for name, values in attributes.items():
            body += (
                f'<Attribute Name="{name}" AttributeType="Scalar" Center="Cell">{item(values)}</Attribute>'
            )
    path.write_text(f'<Xdmf Version="3.0"><Domain><Grid Name="Grid">{body}</Grid></Domain></Xdmf>')
    return path


LINES, TRIANGLES = [(0, 3), (0, 1), (1, 2)], [(0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4)]
NUMBERED = {"region 1": 1, "region 2": 2, "boundary 1": 1, "boundary 2": 3}


def test_meshio_mixed_topology(tmp_path):
    flat = [
        1,
        1,
        5,
        *(i for line in LINES for i in (2, 2, *line)),
        *(i for cell in TRIANGLES for i in (4, *cell)),
    ]
    attributes = {"gmsh:geometrical": np.arange(8), "gmsh:physical": [9, 1, 2, 2, 1, 1, 2, 2]}
    path = write_like_meshio(tmp_path / "mesh.xdmf", "Mixed", flat, attributes)
    assert measures(read(MPI.COMM_SELF, path)) == pytest.approx(NUMBERED)


def test_meshio_facets_in_a_second_file(tmp_path):
    write_like_meshio(tmp_path / "mesh_facets.xdmf", "Polyline", LINES, {"name_to_read": [1, 2, 2]})
    path = write_like_meshio(tmp_path / "mesh.xdmf", "Triangle", TRIANGLES, {"name_to_read": [1, 1, 2, 2]})
    assert measures(read(MPI.COMM_SELF, path)) == pytest.approx(NUMBERED)


def test_faults(tmp_path):
    path, heavy = tmp_path / "mesh.xdmf", tmp_path / "mesh.h5"

    def refused(message):
        with pytest.raises(MeshError, match=message):
            read(MPI.COMM_SELF, path)

    write_like_meshio(path, "Triangle", [(0, 1, 6)], {})
    refused("points that it does not hold")
    write_like_meshio(path, "Hexahedron_27", TRIANGLES, {})
    refused("type 'hexahedron_27'")
    write_like_meshio(path, "Triangle", TRIANGLES, {})
    heavy.write_bytes(heavy.read_bytes()[:900])
    refused("'mesh.h5' is cut short")
    heavy.unlink()
    refused("'mesh.h5' is missing")
    path.write_text(path.read_text()[:100])
    refused("'mesh.xdmf' is cut short")


CELLS, FACETS = {"name_to_read": [1, 1, 2, 2]}, {"name_to_read": [1, 2, 2]}


@pytest.mark.parametrize(
    ("mesh", "facets"),
    [("mesh_domains", "mesh_boundaries"), ("X_domain", "X_boundaries"), ("mesh", "mt"), ("mc", "mf")],
)
def test_a_partner_is_known_by_its_content(tmp_path, mesh, facets):
    path = write_like_meshio(tmp_path / f"{mesh}.xdmf", "Triangle", TRIANGLES, CELLS)
    write_like_meshio(tmp_path / f"{facets}.xdmf", "Polyline", LINES, FACETS)
    write_like_meshio(tmp_path / "coarser.xdmf", "Polyline", [(0, 2)], {"name_to_read": [7]})
    write_like_meshio(tmp_path / "result.xdmf", "Polyline", LINES, {"slip": [0, 0, 0], "shear": [0.5, 1, 2]})
    (tmp_path / "broken.xdmf").write_text("<Xdmf")
    assert measures(read(MPI.COMM_SELF, path)) == pytest.approx(NUMBERED)


def test_of_two_partners_the_case_must_choose(tmp_path, caplog):
    path = write_like_meshio(tmp_path / "mc.xdmf", "Triangle", TRIANGLES, {"id": [4, 5, 6, 7]} | CELLS)
    right = write_like_meshio(tmp_path / "mf.xdmf", "Polyline", LINES, FACETS)
    write_like_meshio(tmp_path / "old.xdmf", "Polyline", LINES, {"name_to_read": [2, 1, 1]})
    assert not read(MPI.COMM_SELF, path).boundaries
    assert "'mf.xdmf', 'old.xdmf' all tag the facets" in caplog.text
    assert measures(read(MPI.COMM_SELF, path, facets=right, region_field="name_to_read")) == pytest.approx(
        NUMBERED
    )
    coarser = write_like_meshio(tmp_path / "coarser.xdmf", "Polyline", [(0, 2)], {"name_to_read": [7]})
    for facets, message in (
        (coarser, "not sides of its cells"),
        (path, "no tagged facets"),
        ("fm.xdmf", "no such file"),
    ):
        with pytest.raises(MeshError, match=message):
            read(MPI.COMM_SELF, path, facets=facets)


def test_a_partner_may_number_the_points_otherwise_or_have_none(tmp_path):
    path = write_like_meshio(tmp_path / "mc.xdmf", "Triangle", TRIANGLES, CELLS)
    domain = read(MPI.COMM_SELF, two_squares().write(tmp_path / "a.msh"))
    partner = write_with_dolfinx(tmp_path / "mf.xdmf", domain, {"facets": (1, domain.boundaries)})
    assert measures(read(MPI.COMM_SELF, path)) == pytest.approx(NUMBERED)
    write_like_meshio(partner, "Polyline", LINES, FACETS)
    partner.write_text(re.sub("<Geometry.*</Geometry>", "", partner.read_text()))
    assert measures(read(MPI.COMM_SELF, path)) == pytest.approx(NUMBERED)

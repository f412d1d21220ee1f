"""One filter, saved in every format: by gmsh, VTK or DOLFINx, or else by the format's rules."""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import gmsh
import h5py
import numpy as np
from scipy.io import netcdf_file
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader, vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from meshes import read
from tests.meshes.formats.test_xdmf_files import write_with_dolfinx

NUMBERS = {"duct": 11, "plug": 12, "inlet": 21, "outlet": 22}
LENGTHS, SIDE, TILT = (4.0, 2.0), 0.5, 0.4
"""In millimetres: a duct and then a plug, both of square section, turned by 0.4 rad about z."""


@dataclass
class Arrays:
    """Points with as many coordinates as dimensions, and the rows of each group's simplices."""

    points: np.ndarray
    groups: dict


def write_with_gmsh(folder, dim, order=1):
    """Writes 'part' in each format that gmsh has. In .step and .brep, the shapes are not joined."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 1)
        occ = gmsh.model.occ
        for start, length in zip((0, LENGTHS[0]), LENGTHS, strict=True):
            (occ.addRectangle if dim == 2 else occ.addBox)(start, 0, 0, length, *[SIDE] * (dim - 1))
        occ.rotate(occ.getEntities(dim), 0, 0, 0, 0, 0, 1, TILT)
        occ.synchronize()
        for suffix in ("step", "brep"):
            gmsh.write(str(folder / f"part.{suffix}"))
        occ.fragment(occ.getEntities(dim), [])
        occ.synchronize()
        along = np.array([np.cos(TILT), np.sin(TILT), 0])
        ends = sorted(occ.getEntities(dim - 1), key=lambda side: along @ occ.getCenterOfMass(*side))
        shapes = {"duct": (dim, 1), "plug": (dim, 2), "inlet": ends[0], "outlet": ends[-1]}
        for name, (d, tag) in shapes.items():
            gmsh.model.addPhysicalGroup(d, [tag], NUMBERS[name], name)
        options = {"MeshSizeMax": 0.3 * (dim - 1), "SaveElementTagType": 2, "BdfFieldFormat": 2}
        for key, value in (options | {"SaveGroupsOfNodes": 1, "ElementOrder": order}).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(dim)
        for suffix in ("msh", "med", "unv", "inp", "bdf", "mesh", "vtk"):
            gmsh.write(str(folder / f"part.{suffix}"))
        tags, x, _ = gmsh.model.mesh.getNodes()
        rows = {
            name: gmsh.model.mesh.getElements(*shape)[2][0].astype(int).reshape(-1, shape[0] + 1) - 1
            for name, shape in shapes.items()
            if order == 1
        }
        return Arrays(x.reshape(-1, 3)[np.argsort(tags), :dim], rows)
    finally:
        gmsh.finalize()


def write_with_vtk(grid, path, **settings):
    """``settings`` are the writer's, without their prefix Set."""
    writer = vtkXMLUnstructuredGridWriter() if path.suffix == ".vtu" else vtkUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    for key, value in settings.items():
        getattr(writer, f"Set{key}")(value)
    assert writer.Write()
    return path


def vtk_grid(path):
    reader = vtkUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def sides(arrays, name, corners):
    """For each facet of a group, its cell and its side in a table of corners, both counted from 1."""
    cells = np.vstack([arrays.groups["duct"], arrays.groups["plug"]])
    found = {
        frozenset(cell[np.array(side) - 1]): (i, j)
        for (i, cell), (j, side) in itertools.product(enumerate(cells, 1), enumerate(corners, 1))
    }
    return np.array([found[frozenset(facet)] for facet in arrays.groups[name]], dtype=np.int32)


def exodus_variables(points, blocks, side_sets):
    """``blocks`` and ``side_sets`` have a number, a name and rows; a block also has an element type."""
    variables = {f"coord{axis}": x for axis, x in zip("xyz", points.T, strict=False)}
    for kind, groups in (("eb", blocks), ("ss", side_sets)):
        variables[f"{kind}_prop1"] = np.array([group[0] for group in groups], np.int32)
        variables[f"{kind}_status"] = np.ones(len(groups), np.int32)
        variables[f"{kind}_names"] = (
            np.array([group[1] for group in groups], "S33").view("S1").reshape(-1, 33)
        )
    for i, (_, _, cells, _) in enumerate(blocks, 1):
        variables[f"connect{i}"] = np.array(cells, np.int32) + 1
    for i, (_, _, rows) in enumerate(side_sets, 1):
        variables[f"elem_ss{i}"], variables[f"side_ss{i}"] = np.array(rows, np.int32).T
    return variables


def write_exodus(path, points, blocks, side_sets, more=None):
    """In classic netCDF, with the dimensions that the Exodus library asks for. ``more`` adds variables."""
    shapes = {f"coord{axis}": ["num_nodes"] for axis in "xyz"}
    for kind, count in (("eb", "num_el_blk"), ("ss", "num_side_sets")):
        shapes |= {f"{kind}_prop1": [count], f"{kind}_status": [count], f"{kind}_names": [count, "len_name"]}
    shapes |= {f"connect{i}": [f"num_el_in_blk{i}", f"num_nod_per_el{i}"] for i in range(1, 9)}
    shapes |= {f"{part}_ss{i}": [f"num_side_ss{i}"] for i in range(1, 99) for part in ("elem", "side")}
    with netcdf_file(path, "w", version=2) as file:
        file.createDimension("time_step", None)
        sizes = {
            "num_dim": points.shape[1],
            "num_elem": sum(len(block[2]) for block in blocks),
            "len_string": 33,
        }
        for name, size in sizes.items():
            file.createDimension(name, size)
        file.api_version, file.version, file.floating_point_word_size = np.float32(8), np.float32(8), 8
        file.file_size, file.title = 1, "test"
        for name, values in (exodus_variables(points, blocks, side_sets) | (more or {})).items():
            axes = shapes.get(name, [f"{name}_{i}" for i in range(values.ndim)])
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            file.createVariable(name, values.dtype, axes)[:] = values
        for i, block in enumerate(blocks, 1):
            file.variables[f"connect{i}"].elem_type = block[3]
    return path


def write_exodus_pair(folder, arrays):
    """Writes part.e in classic netCDF and part.exo in HDF5, which netCDF-4 is."""
    flat = arrays.points.shape[1] == 2
    corners = [(1, 2), (2, 3), (3, 1)] if flat else [(1, 2, 4), (2, 3, 4), (1, 4, 3), (1, 3, 2)]
    blocks = [(NUMBERS[n], n, arrays.groups[n], "TRI3" if flat else "TETRA") for n in ("duct", "plug")]
    side_sets = [(NUMBERS[n], n, sides(arrays, n, corners)) for n in ("inlet", "outlet")]
    write_exodus(folder / "part.e", arrays.points, blocks, side_sets)
    with h5py.File(folder / "part.exo", "w") as file:
        for name, values in exodus_variables(arrays.points, blocks, side_sets).items():
            file[name] = values
        for i, block in enumerate(blocks, 1):
            file[f"connect{i}"].attrs["elem_type"] = np.bytes_(block[3])


def write_dolfin(path, arrays, *, facets_sorted=True):
    """As dolfin-convert. DOLFIN numbers facets in sorted order; its early versions did as they met them."""
    dim = arrays.points.shape[1]
    shape = "triangle" if dim == 2 else "tetrahedron"
    cells = np.sort(np.vstack([arrays.groups["duct"], arrays.groups["plug"]])).tolist()

    def save(file, body):
        file.write_text(
            f'<?xml version="1.0"?>\n<dolfin xmlns:dolfin="http://fenicsproject.org">{body}</dolfin>\n'
        )

    def listed(tag, keys, rows):
        items = (" ".join(f'{k}="{v!r}"' for k, v in zip(keys, row, strict=False)) for row in rows)
        return "".join(f'<{tag} index="{i}" {item}/>\n' for i, item in enumerate(items))

    vertices = listed("vertex", "xyz", arrays.points.tolist())
    simplices = listed(shape, ["v0", "v1", "v2", "v3"], cells)
    content = f"<vertices>{vertices}</vertices><cells>{simplices}</cells>"
    save(path, f'<mesh celltype="{shape}" dim="{dim}">{content}</mesh>')
    marks = {
        tuple(sorted(row)): NUMBERS[name] for name, rows in arrays.groups.items() for row in rows.tolist()
    }
    facets = list(dict.fromkeys((*c[:i], *c[i + 1 :]) for c in cells for i in range(dim + 1)))
    for ending, d, entities in (
        ("physical_region", dim, map(tuple, cells)),
        ("facet_region", dim - 1, sorted(facets) if facets_sorted else facets),
    ):
        values = listed("entity", ["value"], ([marks.get(entity, 0)] for entity in entities))
        save(
            path.with_stem(f"{path.stem}_{ending}"),
            f'<mesh_function type="uint" dim="{d}">{values}</mesh_function>',
        )


def write_abaqus_assembly(path, arrays):
    """As Abaqus/CAE: a part that its instance moves into place, and surfaces made of the sides of cells."""
    flat, shift = arrays.points.shape[1] == 2, np.array([3.0, -2.0, 0.0])
    corners = [(1, 2), (2, 3), (3, 1)] if flat else [(1, 2, 3), (1, 4, 2), (2, 4, 3), (3, 4, 1)]
    cells, first = np.vstack([arrays.groups["duct"], arrays.groups["plug"]]) + 1, len(arrays.groups["duct"])
    x = np.pad(arrays.points, ((0, 0), (0, flat)))[:, [1, 0, 2]] * [1, -1, 1] - shift
    lines = ["*Heading", "** Job name: filter", "*Part, name=Filter", "*Node"]
    lines += [", ".join(map(repr, [i, *row[: 3 - flat]])) for i, row in enumerate(x.tolist(), 1)]
    lines += [f"*Element, type={'CPE3' if flat else 'DC3D4'}"]
    lines += [", ".join(map(str, [i, *row])) for i, row in enumerate(cells, 1)]
    lines += ["*Elset, elset=duct, generate", f"1, {first}, 1", "*Elset, elset=_Picked, internal, generate"]
    lines += [f"{first + 1}, {len(cells)}", "*Solid Section, elset=_Picked, material=plug", ",", "*End Part"]
    lines += ["*Assembly, name=Assembly", "*Instance, name=Filter-1, part=Filter", "3., -2., 0."]
    lines += ["0., 0., 0., 0., 0., 1., 90.", "*End Instance"]
    for name in ("inlet", "outlet"):
        rows = sides(arrays, name, corners)
        for side in np.unique(rows[:, 1]):
            lines += [f"*Elset, elset=_{name}_S{side}, internal, instance=Filter-1"]
            lines += [", ".join(map(str, rows[rows[:, 1] == side, 0])) + ","]
        lines += [
            f"*Surface, type=ELEMENT, name={name}",
            *(f"_{name}_S{s}, S{s}" for s in np.unique(rows[:, 1])),
        ]
    path.write_bytes("\r\n".join([*lines, "*End Assembly", ""]).encode())


def write_all(folder, dim):
    """The files that hold the mesh of part.msh."""
    arrays = write_with_gmsh(folder, dim)
    write_with_vtk(vtk_grid(folder / "part.vtk"), folder / "part.vtu")
    write_exodus_pair(folder, arrays)
    write_dolfin(folder / "part.xml", arrays)
    write_dolfin(folder / "early.xml", arrays, facets_sorted=False)
    write_abaqus_assembly(folder / "assembly.inp", arrays)
    domain = read(MPI.COMM_SELF, folder / "part.msh")
    write_with_dolfinx(folder / "mc.xdmf", domain, {"cells": (dim, domain.regions)})
    write_with_dolfinx(folder / "mf.xdmf", domain, {"facets": (dim - 1, domain.boundaries)})
    return arrays

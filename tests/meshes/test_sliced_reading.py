"""An XDMF file gives the same domain, digest, notes and errors whether one rank reads it or all do."""

import logging
from logging.handlers import BufferingHandler

from mpi4py import MPI

import h5py
import numpy as np
from scipy.spatial import Delaunay

from meshes import MeshError, read
from meshes.preparation.incidence import sides_of_cells
from tests.meshes.test_parallel import centres
from tests.support import on_ranks

KINDS = {(1, 2): "Polyline", (2, 3): "Triangle", (2, 4): "Quadrilateral", (2, 6): "Triangle_6"}
KINDS |= {(3, 4): "Tetrahedron", (3, 10): "Tetrahedron_10"}
MIDDLES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]}
SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)
# What is odd about a file, and what must then be said.
ODDITIES = {
    "nothing": "",
    "partner": "come from 'other.xdmf'",
    "rivals": "each in its own way",
    "named": "",
    "foreign": "other points than the mesh",
    "coarser": "not sides of its cells",
    "field": "",
    "untagged": "cells have no tag",
    "loose": "lies on no cell's side",
    "straight": "",
    "curved": "",
    "inverted": "turned inside out",
    "crowded": "Three or more cells",
    "flat": "The cell at",
    "folded": "Cells overlap",
    "apart": "2 separate pieces",
    "touching": "share no nodes",
    "exploded": "No two of its cells",
    "nan": "NaN",
    "beyond": "points that it does not hold",
    "cut": "cut short",
}


def write(path, points, *grids):
    """Each grid is a dimension, the nodes of its elements, and their attributes."""
    with h5py.File(path.with_suffix(".h5"), "w") as file:

        def item(values):
            name = file.create_dataset(f"data{len(file)}", data=values).name
            return f'<DataItem Format="HDF">{path.stem}.h5:{name}</DataItem>'

        body, geometry = "", f'<Geometry GeometryType="{"XYZ"[: points.shape[1]]}">{item(points)}</Geometry>'
        for number, (dim, nodes, attributes) in enumerate(grids):
            body += f'<Grid Name="grid{number}">{geometry}'
            body += f'<Topology TopologyType="{KINDS[dim, nodes.shape[1]]}">{item(nodes)}</Topology>'
            for name, values in attributes.items():
                body += f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'
            body += "</Grid>"
    path.write_text(f"<Xdmf><Domain>{body}</Domain></Xdmf>")
    return path


def draw(folder, odd, seed):
    """A random mesh with unused points, repeated cells and groups of all kinds, and the keys to read it."""
    random, dim, keys = np.random.default_rng(seed), 2 + seed % 2, {"scale": 1e-3}
    folder.mkdir()
    x = random.random((40, dim))
    cells = Delaunay(x[3:]).simplices + 3
    cells = random.permuted(random.permutation(cells), axis=1).astype(np.int64)
    facets, users = np.unique(np.sort(sides_of_cells(cells), axis=1), axis=0, return_counts=True)
    marks = np.where(users == 1, random.integers(1, 3, len(users)), random.integers(2, 5, len(users)))
    if odd == "crowded":
        cells = np.r_[cells, [[*facet, 0] for facet in facets[users == 2][[3, -3]]]]
    elif odd == "flat":
        x[cells[5, 0]] = x[cells[5, 1]]
    elif odd == "folded":
        x[np.linalg.norm(x[3:] - 0.5, axis=1).argmin() + 3] = 1.0
    elif odd in ("apart", "touching"):
        x, cells = np.r_[x, x + (2.0 if odd == "apart" else 0.3)], np.r_[cells, cells + len(x)]
    elif odd == "exploded":
        x, cells = x[cells].reshape(-1, dim), np.arange(cells.size).reshape(cells.shape)
    elif odd == "nan":
        x[-1] = np.nan
    elif odd == "beyond":
        cells[-1, 0] = len(x)
    elif odd in ("loose", "coarser"):
        facets[-1, 0] = 0 if odd == "loose" else facets[-1, 1]
    elif odd in ("straight", "curved", "inverted"):
        edges, which = np.unique(np.sort(cells[:, MIDDLES[dim]]).reshape(-1, 2), axis=0, return_inverse=True)
        cells, x = np.c_[cells, len(x) + which.reshape(len(cells), -1)], np.r_[x, x[edges].mean(axis=1)]
        x[-1] += {"straight": 0.0, "curved": 1e-6, "inverted": 1.0}[odd]
    if dim == 2 and seed % 4 == 0:
        x = np.insert(x, 1, 7.0, axis=1)

    again = random.permutation(len(cells))[odd == "untagged" :]
    tags = {"a": random.integers(3, size=len(again)), "b": again % 2 * 5.0, "c": random.random(len(again))}
    grids = [(dim, cells, {}), (dim, cells[again] if cells.shape[1] > dim + 1 else cells[again, ::-1], tags)]
    keys["region_field"] = "b" if odd == "field" else None
    if odd in ("partner", "rivals", "named", "foreign", "coarser"):
        order = random.permutation(len(x)) if odd != "named" else np.arange(len(x))
        points = x[order].astype(np.float32 if odd != "named" else float) + 1e-3 * (odd == "foreign")
        other = write(folder / "other.xdmf", points, (dim - 1, order.argsort()[facets], {"id": marks}))
        write(folder / "same.xdmf", x, (dim - 1, facets[::-1], {"id": marks[::-1] + (odd == "rivals")}))
        keys["facets"] = other if odd in ("named", "foreign", "coarser") else None
    else:
        grids.append((dim - 1, facets, {"id": marks}))
    path = write(folder / "mesh.xdmf", x, *grids)
    if odd == "cut":
        (folder / "mesh.h5").write_bytes((folder / "mesh.h5").read_bytes()[:900])
    return path, keys


def outcome(path, keys):
    handler, logger = BufferingHandler(100), logging.getLogger("meshes.sources")
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        domain = read(MPI.COMM_WORLD, path, **keys)
    except MeshError as error:
        found = {"said": [str(error)]}
    else:
        kinds = {"regions": domain.dim, "boundaries": domain.dim - 1, "interior": domain.dim - 1}
        found = {
            kind: [(group.label, centres(domain, dim, group.entities)) for group in getattr(domain, kind)]
            for kind, dim in kinds.items()
        }
        found |= {"digest": domain.digest, "pieces": domain.pieces}
        found["said"] = [record.getMessage() for record in handler.buffer]
    logger.removeHandler(handler)
    logger.setLevel(level)
    assert all(other == found for other in MPI.COMM_WORLD.allgather(found))
    return found


def outcomes(files):
    return [outcome(*file) for file in files]


def test_three_ranks_read_what_one_does(tmp_path):
    files = [draw(tmp_path / odd, odd, seed) for seed, odd in enumerate(ODDITIES)]
    files.append((write(tmp_path / "one.xdmf", SQUARE, (2, np.array([[0, 1, 2]]), {"id": [3]})), {}))
    files.append((write(tmp_path / "quad.xdmf", SQUARE, (2, np.array([[0, 1, 2, 3]]), {})), {}))
    serial, sliced = outcomes(files), on_ranks(3, outcomes, files)
    for found, words in zip(serial, ODDITIES.values(), strict=False):
        assert words in " ".join(found["said"]) and (words or "digest" in found)
    assert "One rank reads the whole mesh" in sliced[-1]["said"].pop(0)
    for one, all_ranks in zip(serial, sliced, strict=True):
        assert all_ranks == one


def test_the_digest_is_the_one_that_results_have_stored(tmp_path):
    cells = (2, np.array([[2, 3, 0], [0, 1, 2]]), {"id": [3, 4]})
    lines = (1, np.array([[0, 2], [0, 1]]), {"id": [1, 2]})
    assert (
        read(MPI.COMM_SELF, write(tmp_path / "two.xdmf", SQUARE, cells, lines)).digest == "1ad840f9cbeefeda"
    )

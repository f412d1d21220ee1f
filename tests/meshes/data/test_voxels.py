"""Voxels from NumPy and TIFF files: which one a point gets, and what is refused."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from meshes import MeshError
from meshes.data.files import DataFile

VALUES = np.arange(5 * 4 * 11, dtype=np.uint16).reshape(5, 4, 11)
BOUNDS = np.array([[1e-3, -2e-3, 0], [6e-3, 2e-3, 1e-4]])


def as_read(path, shape=VALUES.shape, **keys):
    """The values at the centres of the voxels."""
    bounds = BOUNDS[:, : len(shape)]
    centres = bounds[0] + (np.argwhere(np.ones(shape)) + 0.5) / shape * np.ptp(bounds, axis=0)
    values, covered = DataFile(file=path, **keys).read(bounds, 1.0)(centres)
    assert covered.all()
    return values.reshape(shape)


@pytest.mark.parametrize("saved", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f4")])
def test_npy(tmp_path, saved):
    np.save(tmp_path / "a.npy", saved)
    assert (as_read(tmp_path / "a.npy") == VALUES).all()
    assert (as_read(tmp_path / "a.npy", (5, 4), component=2) == VALUES[:, :, 2]).all()


def test_tiff_stacks_run_along_columns_rows_and_pages(tmp_path):
    tifffile.imwrite(tmp_path / "plain.tif", VALUES.T.astype(float), compression="zlib")
    tifffile.imwrite(tmp_path / "imagej.tif", VALUES.T, imagej=True)
    first, *others = (Image.fromarray(page.copy()) for page in VALUES.T)
    first.save(tmp_path / "lzw.tiff", save_all=True, append_images=others, compression="tiff_lzw")
    (tmp_path / "slices").mkdir()
    for k, page in enumerate(VALUES.T):
        tifffile.imwrite(tmp_path / "slices" / f"scan_{k}.tif", page)
        tifffile.imwrite(tmp_path / "appended.tif", page, append=True)
    for name in ("plain.tif", "imagej.tif", "lzw.tiff", "slices", "appended.tif"):
        assert (as_read(tmp_path / name) == VALUES).all(), name
    Image.fromarray(VALUES.T[0].astype(np.uint8)).convert("RGB").save(tmp_path / "grey.tif")
    assert (as_read(tmp_path / "grey.tif", (5, 4)) == VALUES[:, :, 0]).all()


def test_a_point_between_two_voxels_gets_the_upper_whatever_its_rounding(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(10.0)[:, None])
    voxels = DataFile(file=tmp_path / "a.npy").read(np.array([[0, 0], [1.0, 1.0]]), 1.0)
    x = np.array([[0.3 - 1e-16, 0], [0.3 + 1e-16, 0], [1, 1], [1.01, 1]])
    assert [part.tolist() for part in voxels(x)] == [[3, 3, 9, 9], [True, True, True, False]]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_faults(tmp_path):
    def refused(name, message, shape=VALUES.shape):
        with pytest.raises(MeshError, match=message):
            as_read(tmp_path / name, shape)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    refused("a.npy", "Python objects, which are never loaded")
    np.save(tmp_path / "a.npy", 1j * VALUES)
    refused("a.npy", "real numbers")
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (9999,) * 3}
        )
    refused("a.npy", "the limit is 200,000,000")
    Image.new("RGB", (5, 4), "red").save(tmp_path / "a.tif")
    refused("a.tif", "in colour", (5, 4))
    np.save(tmp_path / "a.npy", VALUES)
    tifffile.imwrite(tmp_path / "a.tif", VALUES.T)
    first, *others = (Image.fromarray(page.copy()) for page in VALUES.T)
    first.save(tmp_path / "b.tif", save_all=True, append_images=others)
    for name in ("a.npy", "a.tif", "b.tif"):
        whole = (tmp_path / name).read_bytes()
        for length in (0, 5, 100, len(whole) // 5, len(whole) // 2):
            (tmp_path / name).write_bytes(whole[:length])
            refused(name, "cut short")

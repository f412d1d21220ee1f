"""Arrays from ``.npy`` files and TIFF images. Their size is checked before they are read."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError
from meshes.formats.damage import damage_reported

MAX_VOXELS = 200_000_000
"""Every rank holds the whole array."""

TIFF_SUFFIXES = (".tif", ".tiff")


def read_npy(path: Path) -> NDArray[Any]:
    """An array of real numbers. Nothing is unpickled."""
    with damage_reported(path), path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        header = (
            np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        _check(shape, dtype)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def read_tiff(path: Path) -> NDArray[Any]:
    """An image, a file of pages or a folder of images, indexed by column, row and, if several, page."""
    if not path.is_dir():
        return _pages(path, 1).T
    if not (files := tiff_files(path)):
        raise MeshError("It is a folder without TIFF images.")
    slices = [_pages(file, len(files)) for file in files]
    for file, image in zip(files, slices, strict=True):
        if image.ndim != 2 or image.shape != slices[0].shape:
            raise MeshError(f"'{file.name}' is not one image of the size of '{files[0].name}'.")
    return np.stack(slices).T


def tiff_files(folder: Path) -> list[Path]:
    """A folder's images, in the order of the numbers in their names."""

    def place(file: Path) -> list[int | str]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", file.stem.lower()))]

    files = (f for f in folder.iterdir() if f.suffix.lower() in TIFF_SUFFIXES and not f.name.startswith("."))
    return sorted(files, key=place)


def _check(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        held = "Python objects, which are never loaded" if dtype.hasobject else f"values of type {dtype}"
        raise MeshError(f"It holds {held}. Save an array of real numbers.")
    if (count := math.prod(shape)) > MAX_VOXELS:
        raise MeshError(f"It has {count:,} values; the limit is {MAX_VOXELS:,}. Crop or coarsen it.")


def _pages(path: Path, files: int) -> NDArray[Any]:
    import tifffile

    with damage_reported(path), _complaints() as complaints, tifffile.TiffFile(path) as tiff:
        first, count = tiff.pages.first, len(tiff.pages)
        # A program that writes page by page leaves a series for each.
        shape = (count, *first.shape) if len(tiff.series) > 1 else tiff.series[0].shape
        _check((files, *shape), tiff.series[0].dtype)
        # tifffile logs a damaged page and goes on without it.
        if complaints:
            raise ValueError(complaints[0].rpartition("> ")[2])
        if first.compression in tifffile.TIFF.DECOMPRESSORS and first.predictor in tifffile.TIFF.UNPREDICTORS:
            values = (
                np.stack([page.asarray() for page in tiff.pages]) if len(tiff.series) > 1 else tiff.asarray()
            )
        else:
            values = _by_pillow(path).reshape(shape)
        if first.axes.endswith("S") and not (tiff.is_shaped and values.ndim == 3):
            if (values[..., :3] != values[..., :1]).any():
                raise MeshError(f"'{path.name}' is in colour. Save it with one number for each pixel.")
            values = values[..., 0]
    return values


def _by_pillow(path: Path) -> NDArray[Any]:
    """tifffile needs a large package for LZW and JPEG, which Matplotlib's Pillow decodes."""
    from PIL import Image, ImageSequence

    with Image.open(path) as image:
        return np.stack([np.asarray(page) for page in ImageSequence.Iterator(image)])


@contextmanager
def _complaints() -> Iterator[list[str]]:
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            messages.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)

"""An HDF5 file that all ranks fill at once, with a serial HDF5 library.

The first rank lays out a contiguous dataset, and each rank then writes its own rows at their place in the
file. No rank holds more than a batch of rows, and a failed write is an ordinary ``OSError`` on every rank.
"""

import fcntl
import math
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike, NDArray

from meshes.collective import on_root, shared_errors


@dataclass(frozen=True)
class Dataset:
    """Where an array is, and what it holds."""

    file: str
    name: str
    shape: tuple[int, int]
    dtype: np.dtype


def write_dataset(
    comm: MPI.Intracomm,
    path: Path,
    name: str,
    local_shape: tuple[int, int],
    dtype: DTypeLike,
    batches: Iterable[NDArray],
) -> Dataset:
    """Add a dataset made of each rank's rows, in rank order. Collective; ``batches`` must not communicate."""
    rows, columns = local_shape
    dataset = Dataset(path.name, name, (comm.allreduce(rows), columns), np.dtype(dtype))
    rows_before = comm.exscan(rows) or 0
    start = on_root(comm, lambda: _allocate(path, dataset))
    with shared_errors(comm):
        if rows:
            row_bytes = columns * dataset.dtype.itemsize
            with path.open("r+b") as file:
                file.seek(start + rows_before * row_bytes)
                if comm.size > 1:
                    _lock_range(file, rows * row_bytes)
                for batch in batches:
                    file.write(np.ascontiguousarray(batch, dtype=dtype).data)
    return dataset


def _allocate(path: Path, dataset: Dataset) -> int:
    """Create the dataset without writing to it, and return its offset in the file."""
    import h5py

    _check_room(path, math.prod(dataset.shape) * dataset.dtype.itemsize)
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "r+" if path.stat().st_size else "w", locking=False) as file:
        created = file.create_dataset(
            dataset.name, dataset.shape, dataset.dtype, dcpl=layout, fill_time="never"
        )
        return created.id.get_offset() or 0


def _check_room(path: Path, size: int) -> None:
    """Meet a full disk here: HDF5 cannot close a file once a write to it has failed."""
    with path.open("ab", buffering=0) as file:
        end = file.tell()
        file.write(bytes(2**16))
        file.write(b"\0")  # the first write may have been cut short without an error
        os.ftruncate(file.fileno(), end + 2**16 + size)
        os.ftruncate(file.fileno(), end)


def _lock_range(file: BinaryIO, size: int) -> None:
    """Keep an NFS client from writing whole pages over a neighbour's rows. Closing the file unlocks."""
    with suppress(OSError):
        fcntl.lockf(file, fcntl.LOCK_EX, size, file.tell())

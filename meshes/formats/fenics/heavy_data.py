"""The arrays of an XDMF file, whole or with a slice of their rows for each rank."""

import xml.etree.ElementTree as ET
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np
from numpy.typing import NDArray

from meshes.collective import on_root, shared_errors
from meshes.errors import MeshError, UnsliceableError


@dataclass(frozen=True)
class HeavyData:
    """That of the XDMF file ``path``. The methods are collective."""

    path: Path
    comm: MPI.Intracomm

    def outline(self) -> ET.Element:
        """The XML, which only rank 0 opens."""

        def parse() -> ET.Element:
            root = ET.parse(self.path).getroot()
            for item in root.iterfind(".//DataItem") if self.comm.size > 1 else ():
                if item.get("Format", "XML") == "XML":
                    item.text = item.text and "text"  # It may be long, and no slice can be read from it.
            return root

        return on_root(self.comm, parse)

    def read(self, parent: ET.Element, *, rows: int | None = None, width: int | None = None) -> NDArray[Any]:
        """This rank's rows of an element's data. To be sliced, it needs any ``rows`` and ``width`` given."""
        item = parent.find("DataItem")
        if item is None or not item.text:
            raise ValueError(f"its {parent.tag} has no data")
        storage = item.get("Format", "XML")
        if storage == "XML":
            if self.comm.size > 1:
                raise UnsliceableError(f"'{self.path.name}' holds its data as text, not in HDF5")
            return np.array(item.text.split(), dtype=np.float64)
        if storage != "HDF":
            raise MeshError(f"It stores its data as '{storage}'. Write it with HDF5 or XML data.")
        name, _, dataset = item.text.strip().rpartition(":")
        heavy, size = on_root(self.comm, lambda: self._find(name))
        with shared_errors(self.comm):
            if self.comm.rank and not (heavy.is_file() and heavy.stat().st_size == size):
                raise UnsliceableError(f"rank {self.comm.rank} does not see the same '{name}'")
            try:
                with h5py.File(heavy, "r", locking=False) as file:
                    values = np.asarray(file[dataset][self._share(file[dataset].shape, rows, width)])
            except OSError as error:
                raise MeshError(
                    f"Its data file '{name}' is cut short or damaged ({error}). Write it again."
                ) from None
        return values

    def _find(self, name: str) -> tuple[Path, int]:
        heavy = heavy_file(name, self.path)
        if not heavy.is_file():
            raise MeshError(
                f"Its data file '{name}' is missing. Keep it in the folder of '{self.path.name}'."
            )
        return heavy, heavy.stat().st_size

    def _share(self, shape: tuple[int, ...], rows: int | None, width: int | None) -> slice | tuple[()]:
        rank, ranks = self.comm.rank, self.comm.size
        if ranks == 1:
            return ()
        if not shape or rows not in (None, shape[0]) or width not in (None, np.prod(shape[1:])):
            raise UnsliceableError(f"an array of '{self.path.name}' lacks a row for each point or cell")
        return slice(shape[0] * rank // ranks, shape[0] * (rank + 1) // ranks)


def heavy_file(name: str, path: Path) -> Path:
    """A file written on another system may name its data file by a path that means nothing here."""
    heavy = path.parent / name
    return heavy if heavy.is_file() else path.parent / name.replace("\\", "/").rpartition("/")[2]

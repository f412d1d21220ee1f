"""The fields and frames of a checkpoint, and its index's account of them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from app.checkpoints.cells import Matching, Mismatch, Record, write_cells, write_function


class Store:
    """Every method is collective.

    Each run that adds to a checkpoint has its own order of the cells. So a function's record names, as
    ``cells``, the file with the vertices that its rows belong to.
    """

    def __init__(self, folder: Path, comm: MPI.Intracomm) -> None:
        self._folder, self._comm = folder, comm
        self._written: dict[Mesh, str] = {}
        self._matchings: dict[tuple[Mesh, str], Matching] = {}

    def write(
        self, earlier: Mapping[str, Any], fields: Mapping[str, Function], frames: Mapping[str, Function]
    ) -> dict[str, Any]:
        """Write new files beside those of the ``earlier`` index, and return the keys of the next index."""
        stamp = self._comm.bcast(os.urandom(6).hex())
        cells: dict[str, Record] = dict(earlier.get("cells", {}))

        def write(function: Function, kind: str, number: int) -> Record:
            mesh = function.function_space.mesh
            if self._written.get(mesh) not in cells:
                name = self._written[mesh] = f"cells-{stamp}-{len(cells)}.h5"
                cells[name] = write_cells(mesh, self._folder / name)
            record = write_function(function, self._folder / f"{kind}-{stamp}.h5", str(number))
            return record | {"cells": self._written[mesh]}

        states = {name: write(fields[name], "fields", i) for i, name in enumerate(fields)}
        known = earlier.get("frames", {})
        new = {name: write(frames[name], "frames", i) for i, name in enumerate(frames) if name not in known}
        records = [*states.values(), *known.values(), *new.values()]
        files = sorted({record[key] for record in records for key in ("file", "cells")})
        return {
            "files": files,
            "cells": {name: record for name, record in cells.items() if name in files},
            "fields": states,
            "frames": known | new,
        }

    def read(self, index: Mapping[str, Any], name: str, function: Function) -> None:
        """Fill a function with the field or the frame of that name."""
        record = index["fields"].get(name) or index["frames"].get(name)
        if record is None:
            raise Mismatch(f"it holds no field '{name}'")
        mesh, cells = key = function.function_space.mesh, record["cells"]
        if key not in self._matchings:
            self._matchings[key] = Matching.find(mesh, self._folder, index["cells"][cells])
        self._matchings[key].read(self._folder, record, function)

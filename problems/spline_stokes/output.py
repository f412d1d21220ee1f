"""The flow as finite element functions for the writers, made only if they ask."""

import logging
import math
from collections.abc import Iterator, Mapping
from functools import cached_property

from mpi4py import MPI

import numpy as np

from meshes.builtin.catalogue import Geometry
from problems.spline_stokes.data import Formula
from problems.spline_stokes.results import Flow
from problems.toolkit.case.result import Grid

_log = logging.getLogger(__name__)


class SampledGrids(Mapping[str, Grid]):
    """The grid ``solution``: the fields' quadratic interpolants on simplices, on this process alone.

    Its boxes subdivide the splines' cells to show their degree, unless that takes more than ``most_cells``.
    """

    def __init__(self, flow: Flow, viscosity: Formula | None, most_cells: int) -> None:
        self._flow, self._viscosity, self._most_cells = flow, viscosity, most_cells

    def __getitem__(self, name: str) -> Grid:
        if name != "solution":
            raise KeyError(name)
        return self._grid

    def __iter__(self) -> Iterator[str]:
        return iter(["solution"])

    def __len__(self) -> int:
        return 1

    @cached_property
    def _grid(self) -> Grid:
        from dolfinx import fem

        from meshes.sources import generate

        axes, counts = self._flow.spaces.axes, np.array(self._counts())
        dim, lengths = len(axes), np.array([axis.length for axis in axes])
        mesh = generate(MPI.COMM_SELF, Geometry.named("box", dim=dim, n=1, size=tuple(counts))).mesh
        scalars, vectors = (fem.functionspace(mesh, ("Lagrange", 2, shape)) for shape in ((), (dim,)))
        # While the boxes have unit sides, a node's coordinates tell its place in the lattice of samples.
        at_scalars, at_vectors = (
            tuple(np.rint(2 * V.tabulate_dof_coordinates().T[:dim]).astype(int)) for V in (scalars, vectors)
        )
        mesh.geometry.x[:, :dim] *= lengths / counts
        lattice = [
            np.linspace(0, length, 2 * count + 1) for length, count in zip(lengths, counts, strict=True)
        ]
        *velocity, pressure = self._flow.values(lattice)
        fields = {"velocity": fem.Function(vectors), "pressure": fem.Function(scalars)}
        fields["velocity"].x.array[:] = np.stack(velocity, axis=-1)[at_vectors].ravel()
        fields["pressure"].x.array[:] = pressure[at_scalars]
        if self._viscosity:
            fields["viscosity"] = fem.Function(scalars)
            fields["viscosity"].x.array[:] = np.broadcast_to(self._viscosity(lattice), pressure.shape)[
                at_scalars
            ]
        return Grid.steady(mesh, fields)

    def _counts(self) -> list[int]:
        axes = self._flow.spaces.axes
        cells = [axis.cells for axis in axes]
        for parts in range(math.ceil(axes[0].degree / 2), 0, -1):
            if math.prod(cells) * parts ** len(cells) <= self._most_cells:
                return [parts * count for count in cells]
        counts = list(cells)
        while math.prod(counts) > self._most_cells:
            finest = max(
                (a for a, count in enumerate(counts) if count > 1), key=lambda a: counts[a] / cells[a]
            )
            counts[finest] -= 1
        _log.info(
            "The fields are written on %s boxes, coarser than the splines. 'output_cells' raises the limit.",
            " x ".join(map(str, counts)),
        )
        return counts

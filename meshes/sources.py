"""Domains from built-in geometries and from files."""

from dataclasses import replace

from mpi4py import MPI

from meshes.catalogue import Geometry
from meshes.distribute import distribute
from meshes.domain import Domain
from meshes.grids import grid_arrays


def generate(comm: MPI.Intracomm, geometry: Geometry, *, scale: float = 1.0) -> Domain:
    """Mesh a built-in geometry, and multiply its coordinates by ``scale``. Collective."""
    geometry.check_size()
    arrays = grid_arrays(comm, geometry)
    return distribute(comm, replace(arrays, points=scale * arrays.points), partition=False)

"""A domain from a file of which each rank reads a slice."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from meshes.distribute import distribute
from meshes.domain import Domain
from meshes.formats.files import faults_of, read_slices
from meshes.formats.options import Options
from meshes.interface import neighbours
from meshes.pieces import joined_pieces
from meshes.preparation.contacts import Patch, check_contacts
from meshes.preparation.digest import joint_digest
from meshes.preparation.elements import Notes
from ranks.slices import anywhere


def read_in_slices(comm: MPI.Intracomm, path: Path, notes: Notes, options: Options, scale: float) -> Domain:
    """What one rank would read, with the same notes and errors, or ``UnsliceableError``. Collective."""
    arrays, incidence = read_slices(comm, path, notes, options)
    digest = joint_digest(arrays, incidence)
    # ParMETIS fails on a slice in which no cell has a neighbour. Only a tiny or a broken mesh has one.
    lonely = anywhere(comm, len(arrays.cells) > 0 and not (incidence.twin >= 0).any())
    del incidence
    domain = distribute(comm, arrays, partition=not lonely)
    # The cells of a slice may lie anywhere, so pieces and contacts are sought in the partitioned mesh.
    patch, pieces = _patch(domain)
    with faults_of(path):
        check_contacts(patch, pieces, notes)
    domain.mesh.geometry.x[:] *= scale
    return replace(domain, pieces=pieces, digest=digest)


def _patch(domain: Domain) -> tuple[Patch, int]:
    """The owned cells, and the number of the mesh's pieces."""
    mesh, dim = domain.mesh, domain.dim
    cells = mesh.topology.index_map(dim)
    owned = cells.size_local
    beyond = neighbours(mesh)[1][:owned]
    pieces, count = joined_pieces(cells, np.nonzero(beyond >= 0)[0], beyond[beyond >= 0])
    patch = Patch(
        comm=mesh.comm,
        points=mesh.geometry.x[:, :dim],
        cells=mesh.geometry.dofmaps[0][:owned, : dim + 1],
        numbers=np.asarray(mesh.topology.original_cell_index)[:owned],
        exterior=np.flatnonzero(beyond < 0),
        pieces=pieces[:owned],
        regions=[(group.label, group.entities[group.entities < owned]) for group in domain.regions],
    )
    return patch, count

"""The digest of a mesh of which no rank holds the whole.

Results and checkpoints have stored it, and SHA-256 cannot be split. So the state of the hash goes from rank
to rank. ``hashlib`` does not give that state away, but the OpenSSL library behind it does.
"""

import ctypes
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.arrays import MeshArrays
from meshes.collective import shared_errors
from meshes.errors import UnsliceableError
from meshes.preparation.incidence import Incidence
from ranks.exchange import relay

_STATE_BYTES = 112  # those of SHA256_CTX


def joint_digest(arrays: MeshArrays, incidence: Incidence) -> str:
    """``MeshArrays.digest`` of the whole mesh, from the shares that ``tidy`` gives. Collective."""
    comm, lengths = incidence.comm, np.array(arrays.lengths())
    comm.Allreduce(MPI.IN_PLACE, lengths)
    with shared_errors(comm):
        library = _openssl()
    empty, digest = ctypes.create_string_buffer(_STATE_BYTES), ctypes.create_string_buffer(32)
    library.SHA256_Init(empty)
    state = _updated(np.frombuffer(arrays.outline(lengths.tolist()).encode(), np.uint8), empty.raw)
    for part in _parts(arrays, incidence):
        state = relay(comm, partial(_updated, part), state)
    library.SHA256_Final(digest, ctypes.create_string_buffer(state))
    return digest.raw.hex()[:16]


def _parts(arrays: MeshArrays, incidence: Incidence) -> Iterator[NDArray[Any]]:
    """This rank's share of each array of the whole mesh."""
    corners, first = arrays.dim + 1, incidence.slots.start
    yield from (arrays.points, arrays.cells)
    yield from (group.indices + first // corners for group in arrays.regions)
    yield from (group.indices + first for group in arrays.boundaries)
    for group in arrays.interior:
        slots = group.indices[incidence.twin[group.indices] < group.indices + first]
        yield from (slots + first, incidence.twin[slots])


def _updated(array: NDArray[Any], state: bytes) -> bytes:
    array, copy = np.ascontiguousarray(array), ctypes.create_string_buffer(state, _STATE_BYTES)
    _openssl().SHA256_Update(copy, ctypes.c_void_p(array.ctypes.data), ctypes.c_size_t(array.nbytes))
    return copy.raw


@cache
def _openssl() -> ctypes.CDLL:
    """The library that Python is linked to, or else the system's."""
    module = find_spec("_hashlib")
    for name in (module.origin if module else None, "libcrypto.so.3", "libcrypto.so.1.1"):
        with suppress(OSError):
            if hasattr(library := ctypes.CDLL(name), "SHA256_Init"):
                return library
    raise UnsliceableError("OpenSSL's libcrypto, which the ranks need to share its digest, is not installed")

"""Geometries, mesh files, and their named regions and boundaries.

The public names are those in ``__init__.pyi``. Each is imported on first use.
"""

from mpi4py import MPI as _MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link against)

import lazy_loader as _lazy

from solvers import _moved  # noqa: F401

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

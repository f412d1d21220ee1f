"""Freeing PETSc objects on several ranks, where dropping one only puts it on its communicator's list."""

import gc
import weakref

from mpi4py import MPI

from petsc4py import PETSc


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the dropped objects on ``comm``, and all that only they kept alive. Collective.

    ``PETSc.garbage_cleanup`` loses whatever is dropped while it runs, such as the parts of a Python
    preconditioner. So every object is held during a pass, and nested ones go in later passes.
    """
    if comm.size == 1:
        return
    gc.collect()
    references = [weakref.ref(item) for item in gc.get_objects() if issubclass(type(item), PETSc.Object)]
    before = None
    while before != (before := comm.allreduce(sum(reference() is not None for reference in references))):
        held = [reference() for reference in references]
        PETSc.garbage_cleanup(comm)
        del held

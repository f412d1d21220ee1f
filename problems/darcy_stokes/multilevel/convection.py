"""The velocity cycle where the flow has inertia."""

from petsc4py import PETSc

from solvers.core.options import create_pc
from solvers.drivers.direct import best_ordering, factorise
from solvers.multilevel.auxiliary_space import AuxiliarySpace, Correction, make_definite
from solvers.smoothers.richardson import Richardson


def convective_cycle(F: PETSc.Mat, transfer: PETSc.Mat, dim: int) -> PETSc.PC:
    """Incomplete factors of F around exact ones on the fields that ``transfer`` gives. Collective."""
    coarse = F.ptap(transfer).duplicate(copy=True)
    make_definite(coarse)
    exact = factorise(coarse, ordering=best_ordering(dim), prefix="velocity_coarse_")
    options = {"pc_type": "ilu"} if F.comm.size == 1 else {"pc_type": "asm", "sub_pc_type": "ilu"}
    smoother = Richardson(F, create_pc(F, "velocity_smoother_", options))
    return AuxiliarySpace(F, [Correction(transfer, exact)], smoother=smoother).as_pc(F)

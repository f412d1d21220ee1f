"""What the solvers need of a PETSc that the user has built or loaded."""

import numpy as np
from petsc4py import PETSc

from solvers.core.errors import SetupError


def check_petsc_build() -> None:
    """Refuse a PETSc that would otherwise fail deep inside a solve. The compiled loops fix its types."""
    scalar, index = np.dtype(PETSc.ScalarType), np.dtype(PETSc.IntType)
    faults = [
        *([f"{scalar} scalars"] if scalar != np.float64 else []),
        *([f"{index} indices"] if index != np.int32 else []),
        *([] if PETSc.Sys.hasExternalPackage("mumps") else ["no MUMPS"]),
    ]
    if faults:
        raise SetupError(
            f"This PETSc has {' and '.join(faults)}. Seamflow needs a DOLFINx whose PETSc has real "
            "double-precision scalars, 32-bit indices and MUMPS."
        )

"""The momentum balance as a list of terms, one module each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from solvers.elements.nodal.assembly import Form


@dataclass(frozen=True, kw_only=True)
class Term:
    """Symmetric ``forms`` of the velocity, and what gives the present ``load`` at its local unknowns.

    A term that is not linear has instead a ``residual`` and a ``jacobian``, in the model's state. That of a
    ``drag`` is symmetric and has no derivatives. On the interface, a ``porous`` term acts on the porous
    side's velocity, and any other on the fluid's. A ``surface`` term acts on facets alone, from outside
    the cells, and so is no part of the stress that the fluid exerts there.
    """

    forms: Sequence[Form] = ()
    load: Callable[[], NDArray[np.float64]] | None = None
    residual: fem.Form | None = None
    jacobian: fem.Form | None = None
    drag: bool = False
    porous: bool = False
    surface: bool = False

"""The momentum balance as a list of terms, one module each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray


@dataclass(frozen=True, kw_only=True)
class Term:
    """Symmetric ``forms`` of the velocity, and a ``load`` at its local unknowns.

    On the interface, a ``porous`` term acts on the porous side's velocity, and any other on the fluid's.
    """

    forms: Sequence[fem.Form] = ()
    load: NDArray[np.float64] | None = None
    porous: bool = False

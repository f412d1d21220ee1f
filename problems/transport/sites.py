"""Places where a term of the equations acts pointwise: nodes of cells, or of a membrane's facets."""

from functools import cached_property

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

type Array = NDArray[np.float64]


class Sites:
    """An array of a space's local ``dofs``, which may repeat and be ghosts. All methods are collective."""

    def __init__(self, space: fem.FunctionSpace, dofs: NDArray[np.int32]) -> None:
        self.dofs, self._nodes = dofs, space.dofmap.index_map
        self._vector = la.vector(self._nodes)

    @cached_property
    def numbers(self) -> NDArray[np.int64]:
        """The dofs in the numbering that all ranks share."""
        return self._nodes.local_to_global(self.dofs.ravel()).reshape(self.dofs.shape)

    def read(self, owned: NDArray) -> Array:
        """The values at the sites, of a function with these values at the owned nodes."""
        self._vector.array[: len(owned)] = owned
        self._vector.scatter_forward()
        return self._vector.array[self.dofs]

    def add_up(self, values: NDArray) -> Array:
        """For each owned node, the sum of the values at its sites."""
        self._vector.array[:] = np.bincount(self.dofs.ravel(), values.ravel(), self._vector.array.size)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._nodes.size_local].copy()

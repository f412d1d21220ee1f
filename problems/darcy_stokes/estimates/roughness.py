"""How far a discrete flow is from smooth: a form s(u, v) on the facets that the exact flow makes zero.

It sums the squares of the residuals of conditions.py.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from problems.darcy_stokes.device.spaces import Array, Indices
from problems.darcy_stokes.estimates.conditions import Batch, Conditions, Residual
from problems.darcy_stokes.estimates.sides import Sides
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.settings import Region


@dataclass(frozen=True)
class Source:
    """Facets or cells, as columns of ``vertices``, with each vertex's ``shares`` of an error.

    An error ``of_mesh`` is one of the geometry or the data, which a higher degree does not remove.
    """

    vertices: Indices
    shares: Array
    of_mesh: bool


class Roughness:
    """That of the ``velocity``. The share ``misfit`` of each owned cell is not where it should be.

    Collective, as are the methods.
    """

    def __init__(self, model: Model, regions: Mapping[str, Region], velocity: Array, misfit: Array) -> None:
        self._spaces, self._misfit = model.spaces, misfit
        self._nodes = self._at_nodes(velocity)
        self._conditions = Conditions(model, regions, self._nodes)

    def load(self) -> Array:
        """s(u, v) for each local unknown's function v."""
        basis, nodes = self._spaces.basis, np.zeros_like(self._nodes)
        for (sides, residuals), _ in self._batches():
            weighted = _residuals(sides, residuals, self._nodes, data=True) * sides[0].weights
            for index, side in enumerate(sides):
                on_velocity, on_strain = np.zeros((2, *weighted.shape[1:]))
                for residual, value in zip(residuals, weighted, strict=True):
                    if residual.velocity:
                        on_velocity += _times(residual.velocity[index], value, transposed=True)
                    if residual.strain:
                        on_strain += residual.strain[index] * value
                side.spread(on_velocity, on_strain, nodes)
        nodes = nodes.reshape(len(nodes), len(basis.dofs), basis.nodes.size // len(nodes))
        return basis.sum(np.einsum("icn,cni->cn", nodes[..., basis.nodes], basis.directions), basis.dofs)

    def products(self, other: Array) -> Iterator[Source]:
        """Facets by their vertices, and the share of each vertex in a bound on s(u, ``other``) there."""
        nodes = self._at_nodes(other)
        for (sides, residuals), of_mesh in self._batches():
            own, their = (
                sides[0].hats.T @ (np.einsum("riqs,riqs->qs", values, values) * sides[0].weights)
                for values in (
                    _residuals(sides, residuals, self._nodes, data=True),
                    _residuals(sides, residuals, nodes, data=False),
                )
            )
            yield Source(sides[0].vertices, np.sqrt(own * their), of_mesh)

    def _batches(self) -> Iterator[tuple[Batch, bool]]:
        """Each with whether it is of the mesh. Keeping them would take half the memory of the matrix."""
        for batch in chain(self._conditions.inside(), self._conditions.borders()):
            yield batch, False
        for batch in self._conditions.misplaced(self._misfit):
            yield batch, True

    def _at_nodes(self, velocity: Array) -> Array:
        return np.ascontiguousarray(self._spaces.at_nodes(velocity).reshape(-1, self._spaces.dim).T)


def _residuals(sides: Sequence[Sides], residuals: Sequence[Residual], nodes: Array, *, data: bool) -> Array:
    traces = [side.read(nodes) for side in sides]
    return np.array(
        [
            sum(_times(factor, u) for factor, (u, _) in zip(residual.velocity, traces, strict=False))
            + sum(factor * strain for factor, (_, strain) in zip(residual.strain, traces, strict=False))
            - data * residual.data
            for residual in residuals
        ]
    )


def _times(factor: Array, vectors: Array, *, transposed: bool = False) -> Array:
    if factor.ndim < 4:
        return factor * vectors
    return np.einsum("jiqs,jqs->iqs" if transposed else "ijqs,jqs->iqs", factor, vectors)

"""The part of the pressure that moves no fluid, and what is left to drive the flow.

The viscous stress behind a membrane can be 1e-27 of the pressure, so the two never share a number. In each
compartment p = force . (x - origin) + datum + a rest. The first two are taken off the load by parts: they
act only on the compartment's faces, and there as differences, which are formed before anything is rounded.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from meshes.domain import bounding_box
from meshes.interface import sides
from problems.flow.boundaries import Patch
from problems.flow.compartments import OUTSIDE, Array, Compartments
from problems.toolkit.case.errors import CaseError
from problems.toolkit.fem.quadrature import FacetRule
from problems.toolkit.fem.symbolic import Scope

ROUNDING = 64 * np.finfo(float).eps
"""A remainder below this share of the data counts as zero: 1e-10 Pa would stir a lake visibly."""


class Hydrostatics:
    """The state of rest under the uniform ``forces`` of the cells and the open ``patches``. Collective.

    The compartments form a tree that follows the best conducting borders, given the ``conductances`` of the
    faces. ``parents`` is ``OUTSIDE`` for one that hangs on an open boundary, and for the root of a closed
    domain. ``data`` are the levels at which nothing would cross the tree's borders.

    The pressure beyond each face then exceeds that within by ``excess``; on the faces ``uneven`` it does by
    ``variation`` more, at the points of ``rule``.
    """

    def __init__(
        self,
        compartments: Compartments,
        conductances: Array,
        forces: Array,
        patches: Sequence[Patch],
        scope: Scope,
        rule: FacetRule,
    ) -> None:
        self._compartments, self._forces, self.rule = compartments, forces, rule
        box = bounding_box(compartments.mesh)[:, : forces.shape[1]]
        self._origin, self._reach = box.mean(axis=0), np.abs(box).max(axis=0) + np.ptp(box, axis=0).max()
        self._conductances, self._patches, self._scope = conductances, patches, scope
        self.update()

    def update(self) -> None:
        """Take the boundaries' values at the scope's present time. The tree stays as it is."""
        compartments, conductances, patches = self._compartments, self._conductances, self._patches
        # A border is all the faces from one compartment to another, or to one open patch.
        count, other = compartments.count, compartments.outer.copy()
        opened = [patch for patch in patches if patch.kind in ("pressure", "traction")]
        for index, patch in enumerate(opened):
            other[np.isin(compartments.facets, patch.facets)] = count + index
        sampled, jumps, sizes = self._jumps(other, opened, self._scope, self.rule)
        columns = np.zeros((4, other.size))
        columns[:3, sampled] = -jumps.min(axis=1), jumps.max(axis=1), ROUNDING * sizes
        columns[3] = conductances
        passable = np.flatnonzero(other != OUTSIDE)
        keys = compartments.inner[passable].astype(np.int64) * (count + len(opened)) + other[passable]
        borders, (below, above, doubt, conductance) = _by_border(compartments, keys, columns[:, passable])
        near, far = np.divmod(borders, count + len(opened))
        far, offset = np.minimum(far, count), (above - below) / 2

        self.borders = near, np.where(far == count, OUTSIDE, far), conductance
        order, parents, links = _strongest_tree(near, far, conductance, offset, count, closed=not opened)
        data, doubts = np.zeros((2, count + 1))
        for piece in order[1:].tolist():
            data[piece] = data[parents[piece]] + offset[links[piece]]
            doubts[piece] = max(doubts[parents[piece]], doubt[links[piece]])
        excess = offset + (data[far] - data[near])
        excess[np.abs(excess) <= doubt + doubts[near] + doubts[far]] = 0.0
        self.parents, self.data = np.where(parents == count, OUTSIDE, parents), data[:count]

        border = np.zeros(other.size, int)
        border[passable] = np.searchsorted(borders, keys)
        self.excess = np.zeros(other.size)
        self.excess[passable] = excess[border[passable]]
        varies = (above + below > doubt)[border[sampled]]
        self.uneven = sampled[varies]
        self.variation = jumps[varies] - offset[border[self.uneven], None]

    def pressure(self, cells: NDArray[np.integer], x: Array) -> Array:
        """The pressure of rest at the points ``x[i, :]`` of the cells ``cells[i]``."""
        return self.data[self._compartments.label[cells], None] + self._potential(self._forces[cells], x)

    def _potential(self, forces: Array, x: Array) -> Array:
        return np.einsum("ci,cpi->cp", forces, x - self._origin)

    def _jumps(
        self, other: NDArray[np.integer], opened: Sequence[Patch], scope: Scope, rule: FacetRule
    ) -> tuple[NDArray[np.intp], Array, Array]:
        """The faces across which the pressure of rest may jump, the jumps, and the size of their terms."""
        pieces = self._compartments
        steps = np.where(pieces.beyond[:, None] == OUTSIDE, 0.0, self._forces[pieces.beyond])
        steps -= self._forces[pieces.faces[:, 0]]
        faces = np.flatnonzero((other >= pieces.count) | ((other != OUTSIDE) & steps.any(axis=1)))
        x, normals = rule.on(pieces.mesh, pieces.faces[faces])
        jumps, sizes = self._potential(steps[faces], x), np.abs(steps[faces]) @ self._reach
        for index, patch in enumerate(opened):
            own = other[faces] == pieces.count + index
            given = sample(scope, patch, pieces.faces[faces[own], 0], x[own])
            if patch.kind == "traction":
                given = -np.sum(given * normals[own], axis=2) / np.linalg.norm(normals[own], axis=2)
            jumps[own] += given
            sizes[own] += np.abs(given).max(axis=1, initial=0.0)
        return faces, jumps, sizes


def components(scope: Scope, patch: Patch, rule: FacetRule) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """On which of its facets a patch's vector has a normal part, and on which a tangential one.

    A part that the rounding of the mesh's coordinates explains does not count.
    """
    pairs = sides(scope.mesh, patch.facets)
    x, normals = rule.on(scope.mesh, pairs)
    vectors, areas = sample(scope, patch, pairs[:, 0], x), np.linalg.norm(normals, axis=2, keepdims=True)
    widths = areas / np.ptp(x, axis=1).max(axis=1)[:, None, None] ** (x.shape[2] - 2)
    doubts = (
        ROUNDING
        * np.linalg.norm(vectors, axis=2, keepdims=True)
        * (1 + np.abs(x).max(axis=2, keepdims=True) / widths)
    )
    normal = np.sum(vectors * normals, axis=2, keepdims=True) * normals / areas**2
    across, along = ((np.abs(part) > doubts).any(axis=(1, 2)) for part in (normal, vectors - normal))
    return across, along


def sample(scope: Scope, patch: Patch, cells: NDArray[np.int32], x: Array) -> Array:
    """A patch's value at the points ``x[i, :]`` of the cells ``cells[i]``, with any components last."""
    return scope.sample(patch.value, x, cells, patch.key)


def _by_border(pieces: Compartments, keys: NDArray[np.int64], columns: Array) -> tuple[NDArray, Array]:
    """All ranks' distinct keys; for each, the greatest of the first three columns and the sum of the last."""

    def merged(keys: NDArray[np.int64], columns: Array) -> tuple[NDArray, Array]:
        order = np.argsort(keys, kind="stable")
        distinct, starts = np.unique(keys[order], return_index=True)
        greatest = np.maximum.reduceat(columns[:3, order], starts, axis=1)
        return distinct, np.vstack([greatest, np.add.reduceat(columns[3, order], starts)])

    def both(a: tuple[NDArray, Array], b: tuple[NDArray, Array]) -> tuple[NDArray, Array]:
        return merged(np.r_[a[0], b[0]], np.hstack([a[1], b[1]]))

    return pieces.comm.allreduce(merged(keys, columns), op=both)


def _strongest_tree(
    near: NDArray, far: NDArray, conductance: Array, offset: Array, count: int, *, closed: bool
) -> tuple[NDArray, NDArray, NDArray]:
    """The nodes from the root on, each one's parent, and the border to it. Node ``count`` is the outside.

    Of several open boundaries that conduct about as well, a compartment hangs on that of the lowest pressure.
    """
    best = np.zeros(count)
    np.maximum.at(best, near[far == count], conductance[far == count])
    order = np.lexsort((offset, conductance < 1e-3 * best[near], far, near))
    pairs, first = np.unique(near[order] * (count + 1) + far[order], return_index=True)
    # Rounded, so that ties fall the same way in any units and on any partition.
    strength = np.add.reduceat(conductance[order], first)
    strength = np.round(np.log(strength / strength.max(initial=1e-300)), 3)
    ends = np.array(np.divmod(pairs, count + 1), dtype=np.int32)  # SciPy 1.15 takes no wider indices
    graph = coo_array((1 - strength, tuple(ends)), shape=(count + 1,) * 2)
    nodes, parents = breadth_first_order(minimum_spanning_tree(graph), 0 if closed else count, directed=False)
    if nodes.size < count + (not closed):
        raise CaseError(
            "Part of the mesh is sealed off from the rest, and none of its boundaries has a 'pressure' or "
            "a 'traction'. Give each piece one, join the pieces, or solve them one at a time."
        )
    parents = np.where(parents[:count] < 0, count, parents[:count])
    links = np.zeros(count, int)
    links[nodes[1:]] = order[
        first[np.searchsorted(pairs, nodes[1:].astype(int) * (count + 1) + parents[nodes[1:]])]
    ]
    return nodes, parents, links

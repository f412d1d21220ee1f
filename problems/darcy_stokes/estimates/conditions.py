"""What the exact flow satisfies on facets, and a discrete one only nearly.

The velocity and the shear do not jump in the fluid, nor does the tangential pressure gradient in Darcy
material. Walls and porous surfaces have their own conditions. The weights are such that the squares of
the residuals add up to about the error of the dissipation.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

from meshes.interface import neighbours
from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.estimates.sides import Sides
from problems.darcy_stokes.model import Model
from problems.darcy_stokes.settings import Region
from problems.flow.hydrostatics import sample
from problems.toolkit.fem.quadrature import map_points

_BATCH = 4096  # facets
_INWARD = 1e-6
_STEP = 2.0  # the most that K counts as varying within a cell

# Fitted to benchmarks/known_flows.py. Tetrahedra have a softer penalty, and so larger jumps at equal error.
_GRIP = {2: 1.0, 3: 0.4}
_STEPPED = 0.6  # takes the place of 2 degree + 3 beside a step of K


@dataclass(frozen=True)
class Residual:
    """The sum over a facet's sides of factors times the ``velocity`` and the ``strain``, less the ``data``.

    A factor on the velocity may be a matrix.
    """

    velocity: Sequence[Array] = ()
    strain: Sequence[Array] = ()
    data: Array | float = 0.0


type Batch = tuple[Sequence[Sides], Sequence[Residual]]


class Conditions:
    """Weighted residuals, a batch of facets at a time. Form drag is that of the velocity at the ``nodes``."""

    def __init__(self, model: Model, regions: Mapping[str, Region], nodes: Array) -> None:
        self._model, self._regions, self._spaces, self._medium = model, regions, model.spaces, model.medium
        self._mu, self._facets = model.mu * model.medium.thickening, neighbours(model.spaces.mesh)[0]
        self._nodes, (self._widest, self._stepped) = nodes, _steps(model)

    def inside(self) -> Iterator[Batch]:
        """The facets within the fluid and within Darcy material, but membranes. One rank has each."""
        mesh, medium = self._spaces.mesh, self._medium
        cells, beyond = mesh.topology.index_map(self._spaces.dim), neighbours(mesh)[1]
        number = np.r_[np.arange(*cells.local_range), cells.ghosts, -1]
        first = (number[beyond] > number[:-1, None]) & np.isinf(self._model.permeances[self._facets])
        near = np.argwhere(first[: cells.size_local]).astype(np.int32)
        others = beyond[*near.T]
        far = np.column_stack([others, (self._facets[others] == self._facets[*near.T, None]).argmax(axis=1)])
        porous = medium.porous[[near[:, 0], others]]
        for rows in _batches(~porous.any(axis=0)):
            yield self._viscous(Sides(self._spaces, near[rows]), Sides(self._spaces, far[rows]))
        # Where the force jumps, so does the drag.
        parts = medium.part[[near[:, 0], others]]
        forced = np.array([part.force is not None for part in medium.parts])[parts].any(axis=0)
        weights = np.unique([part.weight for part in medium.parts], axis=0, return_inverse=True)[1][parts]
        alike = (parts[0] == parts[1]) | (~forced & (weights[0] == weights[1]))
        for rows in _batches(porous.all(axis=0) & alike):
            yield self._darcy(Sides(self._spaces, near[rows]), Sides(self._spaces, far[rows]))

    def _viscous(self, near: Sides, far: Sides) -> Batch:
        k, mu = self._spaces.degree, [self._mu[side.cells] for side in (near, far)]
        grips = [self._grip(side) for side in (near, far)]
        between = 2 / (1 / mu[0] + 1 / mu[1])
        # Where cells are far wider than pores, a Brinkman region is as Darcy material.
        drag = self._model.mu * np.minimum(*(self._medium.tightness[side.cells] for side in (near, far)))
        jump = between * (grips[0] / mu[0] + grips[1] / mu[1]) / 2
        jump = np.sqrt(jump + drag * (near.heights + far.heights) / (4 * (2 * k + 3)))
        shear = np.sqrt((near.heights / mu[0] + far.heights / mu[1]) / (8 * (2 * k + 1)))
        return (near, far), [
            Residual(velocity=(jump, -jump)),
            Residual(strain=(shear * mu[0], shear * mu[1])),
        ]

    def _darcy(self, near: Sides, far: Sides) -> Batch:
        """The jump of the drag, weighted by the least dissipation of a velocity that removes it."""
        drags, tangential = [self._resistance(side) for side in (near, far)], _tangential(near)
        # Beside a step of K, what the flow lacks fills the cell whatever the degree.
        stepped = self._stepped[[near.cells, far.cells]].any(axis=0)
        orders = np.where(stepped, _STEPPED, 2 * self._spaces.degree + 3)
        weight = (near.heights + far.heights) / (2 * orders)
        if drags[0].ndim == drags[1].ndim == 2:
            root = tangential * np.sqrt(weight / (drags[0] + drags[1]))
            return (near, far), [Residual(velocity=(root * drags[0], -root * drags[1]))]
        eye = np.eye(len(tangential))
        P, first, second = (
            matrix.T if matrix.ndim == 4 else matrix.T[..., None, None] * eye
            for matrix in (tangential, *drags)
        )
        both = P @ (first + second) @ P
        both = both + (eye - P) * np.einsum("sqii->sq", both)[..., None, None]
        root = np.sqrt(weight).T[..., None, None] * np.linalg.solve(np.linalg.cholesky(both), P)
        return (near, far), [
            Residual(
                velocity=(
                    np.transpose(root @ first, (2, 3, 1, 0)),
                    -np.transpose(root @ second, (2, 3, 1, 0)),
                )
            )
        ]

    def _resistance(self, side: Sides) -> Array:
        """Drag over velocity: a number, or a matrix if the case has a tensor."""
        medium, mu, cells = self._medium, self._model.mu, side.cells
        parts = [part for part in medium.parts if part.porous]
        tensorial, varies = (
            any(isinstance(part.K, tuple) for part in parts),
            any(part.varies for part in parts),
        )
        dragged = [index for index, part in enumerate(medium.parts) if part.form_drag is not None]
        if not (tensorial or varies or dragged):
            return mu * medium.tightness[None, cells]
        x = side.points(_INWARD)[:, : None if varies or dragged else 1]
        K = medium.tensors(cells, x)
        if varies:
            # No polynomial follows a step of K, and its error on the tight side costs no real dissipation.
            K *= np.maximum(self._widest[cells, None] / (_STEP * _mean(K)), 1.0)[..., None, None]
        form_drag = np.zeros(x.shape[:2])
        for index in dragged:
            own, value = medium.part[cells] == index, self._regions[medium.parts[index].name].forchheimer
            speeds = np.linalg.norm(side.read(self._nodes)[0], axis=0).T[own]
            sizes = np.exp(np.linalg.slogdet(K[own])[1] / K.shape[-1])
            form_drag[own] = (
                self._model.scope.sample(value or 0.0, x[own], cells[own]) * speeds / np.sqrt(sizes)
            )
        if not tensorial:
            return (mu / K[..., 0, 0] + medium.fluid.rho * form_drag).T
        return (mu * np.linalg.inv(K) + medium.fluid.rho * form_drag[..., None, None] * np.eye(K.shape[-1])).T

    def borders(self) -> Iterator[Batch]:
        """The fluid's sides that are held, that slide freely, and that slide on Darcy material."""
        model, spaces, conditions = self._model, self._spaces, self._model.conditions
        pieces = model.network.compartments
        free = (pieces.beyond < 0) & ~self._medium.porous[pieces.faces[:, 0]]
        free &= ~np.isin(pieces.facets, self._facets[*model.held.T])
        moving = [patch for patch, _ in conditions.moving]
        pulled = [patch for patch in conditions.patches if patch.kind == "traction"]
        for pairs, patches, held in ((model.held, moving, True), (pieces.faces[free], pulled, False)):
            for rows in _batches(np.ones(len(pairs), bool)):
                side = Sides(spaces, pairs[rows])
                x, facets = side.points(), self._facets[*pairs[rows].T]
                given = np.zeros_like(x)
                for patch in patches:
                    own = np.isin(facets, patch.facets)
                    given[own] = sample(model.scope, patch, side.cells[own], x[own])
                yield self._sliding(side, np.float64(np.inf if held else 0.0), side.along(given.T))
        if interface := spaces.interface:
            for rows in _batches(np.ones(len(interface.facets), bool)):
                side, porous = (Sides(spaces, pairs[rows]) for pairs in (interface.outside, interface.inside))
                K = self._medium.tensors(porous.cells, porous.points(1e-9)).T
                along = np.einsum("ijqs,ijqs->qs", K, _tangential(side)) / (spaces.dim - 1)
                yield self._sliding(side, model.alpha * model.mu / np.sqrt(along), np.zeros(()))

    def _sliding(self, side: Sides, friction: Array | np.float64, given: Array) -> Batch:
        """What is left of shear + friction u = 0. ``given`` is a wall's velocity, or else a shear."""
        mu, k = self._mu[side.cells], self._spaces.degree
        # The boundary layer of a Brinkman region is too thin for most meshes.
        grip = 2 * self._grip(side) + np.sqrt(mu * self._model.mu * self._medium.tightness[side.cells])
        stiffness = 2 * mu * (2 * k + 1) / side.heights
        on_shear = 1 / (friction / np.sqrt(grip) + np.sqrt(stiffness))
        on_slip = np.sqrt(grip) if np.isinf(friction).all() else friction * on_shear
        data = given * (on_slip if np.isinf(friction).all() else on_shear)
        return (side,), [Residual((on_slip * _tangential(side),), (on_shear * mu,), data)]

    def misplaced(self, misfit: Array) -> Iterator[Batch]:
        """That share of each cell's viscous dissipation, which is sampled on its sides."""
        dim, misfit = self._spaces.dim, misfit * ~self._medium.porous[: misfit.size]
        pairs = np.argwhere(np.repeat(misfit[:, None] > 0, dim + 1, axis=1)).astype(np.int32)
        for rows in _batches(np.ones(len(pairs), bool)):
            side = Sides(self._spaces, pairs[rows])
            weight = misfit[side.cells] * self._mu[side.cells] * side.heights / (dim + 1)
            yield (side,), [Residual(strain=(np.sqrt(weight),))]

    def _grip(self, side: Sides) -> Array:
        k, dim = self._spaces.degree, self._spaces.dim
        return _GRIP[dim] * self._mu[side.cells] * k * (k + dim - 1) / side.heights


def _steps(model: Model) -> tuple[Array, NDArray[np.bool_]]:
    """Where K varies: its greatest value at each local cell's vertices, and whether it steps there."""
    mesh, medium = model.spaces.mesh, model.medium
    widest, stepped = np.zeros(medium.part.size), medium.cut.copy()
    vertices = basix.geometry(mesh.basix_cell())
    vertices += _INWARD * (vertices.mean(axis=0) - vertices)
    for part in medium.parts:
        if part.porous and part.varies:
            for cells in np.array_split(part.cells, 1 + part.cells.size // _BATCH):
                K = _mean(medium.tensors(cells, map_points(mesh, cells, vertices)[0]))
                widest[cells] = K.max(axis=1)
                stepped[cells] |= widest[cells] > _STEP * K.min(axis=1)
    return widest, stepped


def _batches(flags: np.ndarray) -> list[np.ndarray]:
    rows = np.flatnonzero(flags)
    return [rows[start : start + _BATCH] for start in range(0, rows.size, _BATCH)]


def _mean(K: Array) -> Array:
    return np.einsum("...ii->...", K) / K.shape[-1]


def _tangential(side: Sides) -> Array:
    return np.eye(len(side.normals))[..., None, None] - side.normals[:, None] * side.normals

"""A flow on one mesh, as the first guess on a finer mesh or at a higher degree."""

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from meshes.adaptation.lineage import Lineage
from problems.darcy_stokes.device.spaces import Array
from problems.darcy_stokes.system import System


def transfer(old: System, x: PETSc.Vec, new: System, lineage: Lineage) -> Array:
    """The rows of the ``new`` system for the solution ``x`` of the ``old``. Collective."""
    return np.r_[_velocity(old, x, new, lineage), _pressure(old, x, new, lineage)]


def _velocity(old: System, x: PETSc.Vec, new: System, lineage: Lineage) -> Array:
    coarse, fine = old.model.spaces, new.model.spaces
    nodes = lineage.inherit(coarse.at_nodes(old.velocity(x), slice(len(coarse.divergence.rows))))
    twin, points = fem.Function(fine.basis.twin), fine.basis.lagrange.element.interpolation_points
    values = _in_ancestors(coarse.basis.lagrange.element.basix_element, points, lineage) @ nodes
    twin.x.array.reshape(-1, fine.dim)[fine.basis.twin.dofmap.list[: len(values)]] = values
    twin.x.scatter_forward()
    return new.numbering.gather(fine.from_twin(twin, new.model.medium.tightness))


def _pressure(old: System, x: PETSc.Vec, new: System, lineage: Lineage) -> Array:
    """The level of rest, the compartment's level and the rest stay apart, since each may drown the next."""
    coarse, fine, before, after = old.model.spaces, new.model.spaces, old.model.network, new.model.network
    levels, rest = before.split(old.split(x)[1])
    labels = before.compartments.label[: before.compartments.owned]
    columns = lineage.inherit(
        np.column_stack([before.rest.data[labels], levels[labels], rest[coarse.divergence.rows]])
    )

    element, rows, pieces = fine.pressures.element.basix_element, fine.divergence.rows, after.compartments
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = _in_ancestors(coarse.pressures.element.basix_element, points, lineage) @ columns[:, 2:, None]
    labels = pieces.label[: pieces.owned]
    levels = columns[:, 0] - after.rest.data[labels] + columns[:, 1]
    common = pieces.max(levels)[labels]
    modes, constants = np.zeros((2, rows.size))
    modes[rows] = (values[..., 0] * weights) @ element.tabulate(0, points)[0, :, :, 0]
    modes[rows[:, 0]] += (levels - common) / fine.divergence.unit
    constants[rows[:, 0]] = common / fine.divergence.unit

    usual, levelled = after.levels.differences.createVecs()
    total = np.zeros(rows.size)
    for usual.array[:] in (modes, constants):
        after.levels.differences.mult(usual, levelled)
        total += levelled.array
    return total


def _in_ancestors(element: basix.finite_element.FiniteElement, points: Array, lineage: Lineage) -> Array:
    """The ancestor's functions at these reference points of each new cell, by cell, point and function."""
    places = np.column_stack([1 - points.sum(axis=1), points]) @ lineage.corners[..., 1:]
    table = element.tabulate(0, places.reshape(-1, points.shape[1]))
    return table.reshape(*places.shape[:2], element.dim)

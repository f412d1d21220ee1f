"""Whether a case determines its solution, and whether its flow can be trusted to carry one."""

import logging

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import NDArray

from problems.flow.boundaries import anywhere
from problems.flow.pieces import connected_pieces
from problems.toolkit.case.errors import CaseError
from problems.transport.budget import Budget
from problems.transport.system import System
from solvers.matrices.edges import Edges

_LOG = logging.getLogger(__name__)

_TOLERABLE_LEAK = 1e-5
_NEGLIGIBLE = 1e-3  # of the convective terms; quadrature and a faceted wall leave less than this


def require_unique_solution(system: System, budget: Budget) -> None:
    """Raise ``CaseError`` if the level of the solute is open in some piece of the mesh. Collective.

    A value, an inflow or a reaction fixes it. Otherwise, constants solve the homogeneous problem unless
    fluid is injected, and constants solve its adjoint unless fluid leaves.
    """
    model = system.model
    if all(isinstance(part.value, float) and part.value for part in model.coefficients.parts("c0")):
        return
    pieces, count = (
        connected_pieces(model.space) if model.domain.pieces > 1 else (np.zeros(system.size, int), 1)
    )

    def per_piece(values: NDArray) -> NDArray[np.float64]:
        return system.comm.allreduce(np.bincount(pieces, np.abs(values), minlength=count).astype(float))

    fixed = np.zeros(system.size)
    fixed[system.fixed] = 1.0
    crossing = per_piece(budget.outflow)
    injected = per_piece(system.times(system.matrix, np.ones(system.size)))
    noise = 1e-14 * per_piece(system.matrix.getDiagonal().array)
    anchored = (per_piece(fixed) > 0) | (per_piece(budget.reaction) > 0)
    anchored |= np.minimum(crossing, injected) > _NEGLIGIBLE * np.maximum(crossing, injected) + noise
    if not anchored.all():
        where = "" if count == 1 else f" in one of the mesh's {count} separate pieces"
        raise CaseError(
            f"The problem has no unique solution: nothing sets the level of the concentration{where}. "
            "Give a boundary a 'value' or an 'inflow' where fluid enters, or make 'c0' positive."
        )


def warn_of_open_inflow(system: System, budget: Budget) -> None:
    """Warn if fluid enters where the case does not say what it carries. Collective."""
    model = system.model
    facets = model.boundaries.facets("wall", "flux")
    if not anywhere(model.mesh, facets >= 0):
        return
    parts, matrix = system.compartments, system.matrix
    entering = -parts.sums(np.minimum(system.vector(model.outflow(model.v, facets)), 0.0))
    # The second scale is for a closed flow, whose boundary fluxes are all rounding error.
    scale = np.maximum(parts.sums(np.abs(budget.outflow)), 1e-6 * parts.maxima(matrix.getDiagonal().array))
    if parts.count > 1:
        scale += parts.sums(parts.at_nodes(np.abs(matrix.getValuesCSR()[2][parts.cut])))
    if (entering > 0.02 * scale).any():
        _LOG.warning(
            "Fluid enters through a boundary with no 'value' or 'inflow', so it brings in whatever "
            "concentration it finds there. Give that boundary 'inflow = 0' if the fluid is clean."
        )


def warn_of_leaky_flow(system: System) -> None:
    """Warn if a computed flow without sources loses enough fluid to change the concentration. Collective."""
    model = system.model
    if model.flow is None or model.settings.flow_has_sources:
        return
    leaks = np.abs(system.vector(ufl.div(model.flow) * model.v * model.dx))
    edges = Edges(system.matrix)
    exchanged = edges.reduce(np.abs(edges.values)) / 2
    worst = system.comm.allreduce((leaks / exchanged).max(initial=0.0), op=MPI.MAX)
    if worst > _TOLERABLE_LEAK:
        _LOG.warning(
            "The computed flow's divergence can change the concentration by a fraction of about %.0e. "
            "Try a smaller flow.rtol, or flow.solver = 'direct'.",
            worst,
        )

"""Whether a case determines its solution, and whether its flow can be trusted to carry one."""

import logging

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from meshes.pieces import joined_pieces
from problems.flow.boundaries import anywhere
from problems.toolkit.case.errors import CaseError
from problems.transport.budget import Budget
from problems.transport.system import System
from solvers.matrices.edges import Edges

_LOG = logging.getLogger(__name__)

_TOLERABLE_LEAK = 1e-5
_NEGLIGIBLE = 1e-3  # of the convective terms; quadrature and a faceted wall leave less than this


def require_unique_solution(system: System, budget: Budget, reacting: NDArray) -> None:
    """Raise ``CaseError`` if the level of the solute is open in some piece of the mesh. Collective.

    A value, an inflow or a reaction fixes it. Otherwise, constants solve the homogeneous problem unless
    fluid is injected, and constants solve its adjoint unless fluid leaves. ``reacting`` flags the nodes
    whose source depends on the concentrations.
    """
    model = system.model
    if all(isinstance(part.value, float) and part.value for part in model.coefficients.parts("c0")):
        return
    pieces, count = _pieces(system)

    def per_piece(values: NDArray) -> NDArray[np.float64]:
        return system.comm.allreduce(np.bincount(pieces, np.abs(values), minlength=count).astype(float))

    fixed = np.zeros(system.size)
    fixed[system.fixed] = 1.0
    crossing = per_piece(budget.outflow)
    injected = per_piece(system.times(system.matrix, np.ones(system.size)))
    noise = 1e-14 * per_piece(system.matrix.getDiagonal().array)
    anchored = (per_piece(fixed) > 0) | (per_piece(budget.reaction) > 0)
    anchored |= per_piece(reacting) > 0
    anchored |= np.minimum(crossing, injected) > _NEGLIGIBLE * np.maximum(crossing, injected) + noise
    if not anchored.all():
        parts = "pieces" if count == model.domain.pieces else "pieces or chambers behind membranes"
        where = "" if count == 1 else f" in one of the mesh's {count} separate {parts}"
        raise CaseError(
            f"The problem has no unique solution: nothing sets the level of the concentration{where}. "
            "Give a boundary a 'value' or an 'inflow' where fluid enters, or make 'c0' positive."
        )


def _pieces(system: System) -> tuple[NDArray[np.int64], int]:
    """The piece of each owned node, as far as solute can pass between them, and their number."""
    model, dofs = system.model, system.model.space.dofmap.list
    inner = [barrier for barrier in model.barriers.values() if not barrier.surface.exterior]
    if model.domain.pieces == 1 and not inner:
        return np.zeros(system.size, np.int64), 1
    links = [(dofs[:, :1].repeat(dofs.shape[1] - 1), dofs[:, 1:].ravel())]
    links += [(b.sides[0].dofs[b.permeance > 0], b.sides[1].dofs[b.permeance > 0]) for b in inner]
    pieces, count = joined_pieces(model.space.dofmap.index_map, *np.hstack(links))
    return pieces[: system.size], count


def has_open_inflow(system: System, budget: Budget, share: float) -> bool:
    """Whether over this share of the fluid enters where the case does not say what it carries. Collective."""
    model = system.model
    facets = model.boundaries.facets("wall", "flux")
    if not anywhere(model.mesh, facets >= 0):
        return False
    parts, matrix = system.compartments, system.matrix
    form = system.compiled("open", lambda: model.outflow(model.v, facets))
    entering = -parts.sums(np.minimum(system.vector(form), 0.0))
    # The second scale is for a closed flow, whose boundary fluxes are all rounding error.
    scale = np.maximum(parts.sums(np.abs(budget.outflow)), 1e-6 * parts.maxima(matrix.getDiagonal().array))
    if parts.count > 1:
        scale += parts.sums(parts.at_nodes(np.abs(matrix.getValuesCSR()[2][parts.cut])))
    return bool((entering > share * scale).any())


def warn_of_open_inflow(name: str, system: System, budget: Budget) -> None:
    """Collective."""
    if has_open_inflow(system, budget, 0.02):
        _LOG.warning(
            "Fluid enters through a boundary with no 'value' or 'inflow'%s, so it brings in whatever "
            "concentration it finds there. Give that boundary 'inflow = 0' if the fluid is clean.",
            f" for species.{name}" if name else "",
        )


def warn_of_leaky_flow(system: System) -> None:
    """Warn if a computed flow without sources loses enough fluid to change the concentration. Collective."""
    model = system.model
    if model.flow is None or model.settings.flow_has_sources:
        return
    leaks = np.abs(system.vector(model.measures.div(model.flow) * model.v * model.dx))
    edges = Edges(system.matrix)
    exchanged = edges.reduce(np.abs(edges.values)) / 2
    worst = system.comm.allreduce((leaks / exchanged).max(initial=0.0), op=MPI.MAX)
    if worst > _TOLERABLE_LEAK:
        remedy = "Try a smaller flow.rtol, or flow.solver = 'direct'."
        if model.settings.revolved and model.flow.ufl_element().embedded_superdegree <= model.settings.degree:
            remedy = "About an axis, give the flow a higher degree than the solute."
        _LOG.warning(
            "The computed flow's divergence can change the concentration by a fraction of about %.0e. %s",
            worst, remedy,
        )  # fmt: skip

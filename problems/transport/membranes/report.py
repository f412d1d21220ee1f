"""What a solute does on each membrane, and whether the mesh resolves its layer there."""

import logging
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from problems.flow.pieces import connected_pieces
from problems.transport.compartments import Concentration
from problems.transport.membranes.exchange import Crossing
from problems.transport.membranes.surfaces import Surface
from problems.transport.system import Array, System

_LOG = logging.getLogger(__name__)

_NO_FLOW = 1e-9  # of the gross flow
_ROUNDING = 1e-14  # of the speed along the membrane
_FAINT_LAYER = 1e-3  # of the concentration
_THIN = 0.2  # of the chamber's depth
# By whether a layer is thin, the share of its rise that one cell may hold.
_FIRST_CELL = {True: 0.15, False: 0.4}


def describe_membranes(name: str, system: System, u: Concentration) -> dict[str, dict[str, Any]]:
    """By label: ``flux`` and ``permeate`` from the feed side, and its ``mean`` and ``max``. Collective.

    Inside the mesh, the feed side of each sheet is the richer one; for a solute that passes freely, it is
    the one that the fluid leaves.
    """
    crossings = {crossing.barrier.surface: crossing for crossing in system.exchange.crossings}
    values, described = system.compartments.whole(u), {}
    for label, surface in system.model.surfaces.items():
        sides = [sites.read(values) for sites in surface.sites(system.model.space)]
        if crossing := crossings.get(surface):
            flows, fluxes = crossing.flows, crossing.fluxes(u.rest, u.levels[system.compartments.of])
            _warn_of_backflow(name, system, crossing)
            _warn_if_unresolved(name, system, surface, values, [flows * side - fluxes for side in sides])
        else:
            flows, fluxes = _passing_freely(system, surface, system.function(values))
        if surface.exterior:
            signs = np.ones(1)
        else:
            drive = surface.areas * (sides[0] - sides[1]) if crossing else flows
            signs = np.where(surface.per_sheet(drive) < 0, -1.0, 1.0)
        feed = np.where(signs[surface.sheet, None] > 0, sides[0], sides[-1])
        flux, flow = (float(signs @ surface.per_sheet(part)) for part in (fluxes, flows))
        along = surface.moments(ufl.sqrt(ufl.dot(system.model.a, system.model.a)))()
        leaves = flow > system.total(_NO_FLOW * np.abs(flows) + _ROUNDING * np.abs(along))
        described[label] = {
            "flux": flux,
            "permeate": flux / flow if leaves else None,
            "mean": system.total(surface.areas * feed) / (system.total(surface.areas) or 1.0),
            "max": system.comm.allreduce(float(feed.max(initial=-np.inf)), op=MPI.MAX),
        }
    return described


def _passing_freely(system: System, surface: Surface, u: fem.Function) -> tuple[Array, Array]:
    """The flow and the solute flux on the sites. Inside the mesh, the flux is the mean of the two sides'."""
    model = system.model
    flows, carried = surface.moments(model.normal_velocity)(), model.normal_velocity * u
    if surface.exterior:
        return flows, surface.moments(carried)()
    total = carried - ufl.dot(model.diffusion(ufl.grad(u)), ufl.FacetNormal(model.mesh))
    return flows, (surface.moments(total, 0)() - surface.moments(total, 1)()) / 2


def _warn_of_backflow(name: str, system: System, crossing: Crossing) -> None:
    back = crossing.flows * (crossing.barrier.permeance > 0)
    if crossing.barrier.collects and -system.total(np.minimum(back, 0.0)) > 0.02 * system.total(np.abs(back)):
        _LOG.warning(
            "Fluid comes back through the membrane '%s', and the case does not say how much %s lies behind "
            "it. It is taken to be almost none. Give that concentration as 'behind'.",
            crossing.barrier.surface.group.label, name or "solute",
        )  # fmt: skip


def _warn_if_unresolved(
    name: str, system: System, surface: Surface, u: Array, diffusing: list[Array]
) -> None:
    """Compare the rise across the first cell with that from the mean of the chamber to the membrane.

    ``diffusing`` has for each side the solute that diffusion must carry to or from its sites.
    """
    model, normal = system.model, ufl.FacetNormal(system.model.mesh)
    pieces, count = connected_pieces(model.space)
    volumes, amounts = (
        system.comm.allreduce(np.bincount(pieces[: system.size], system.capacity * f, count) * 1.0)
        for f in (1, u)
    )
    height = model.height(normal) / model.settings.degree
    resistance = height / ufl.dot(model.diffusion(normal), normal)
    area, worst = system.total(surface.areas) or 1.0, (0.0, 0.0)
    for side, (sites, flux) in enumerate(zip(surface.sites(model.space), diffusing, strict=True)):
        wall, chamber = sites.read(u), sites.read((amounts / volumes)[pieces[: system.size]])
        facets = surface.areas.sum(axis=1)
        rise = system.total(
            np.abs(flux.sum(axis=1)) * surface.moments(resistance, side)().sum(axis=1) / facets
        )
        layer, level = (system.total(surface.areas * np.abs(part)) for part in (wall - chamber, wall))
        if rise <= _FAINT_LAYER * level:
            continue
        share, cell = rise / max(layer, rise), system.total(surface.moments(height, side)()) / area
        depth = system.total(surface.areas * sites.read(volumes[pieces[: system.size]])) / area**2
        if share > _FIRST_CELL[cell < _THIN * depth * share]:
            worst = max(worst, (share, cell))
    if worst[0]:
        _LOG.warning(
            "The mesh does not resolve the layer of %s on the membrane '%s': the first cell, %.2g thick, "
            "holds about %.0f%% of its rise, so the wall concentration and the flux are inaccurate. Grade "
            "the cells towards the membrane, down to %.2g or less.",
            name or "solute", surface.group.label, worst[1] * model.settings.degree, 100 * worst[0],
            worst[1] * model.settings.degree * 0.1 / worst[0],
        )  # fmt: skip

"""Where the solute goes: the fluxes through the boundaries, and the balance that they close."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from meshes.domain import Group
from problems.flow.boundaries import exterior_facets
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.facets import facets_at_nodes
from problems.toolkit.fem.integrals import integrate
from problems.transport.compartments import Concentration
from problems.transport.system import Array, System


class Budget:
    """The terms of the solute balance, each a linear function of the solution. Collective.

    Where the concentration is given, the diffusive flux is the residual of the equations at the fixed dofs,
    called ``held`` here. Unlike the gradient of the solution, it conserves mass exactly.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        model = system.model
        self.labels = [group.label for group in model.domain.boundaries]
        self._groups = [*(group.entities for group in model.domain.boundaries), exterior_facets(model.mesh)]
        fixed_facets = model.boundaries.facets("value")
        touching = facets_at_nodes(model.space, fixed_facets)

        self._shares, self._corners, self._given = [], [], []
        for facets in self._groups:
            own = np.intersect1d(facets, fixed_facets)
            share = facets_at_nodes(model.space, own) / np.maximum(touching, 1)
            self._shares.append(share[system.fixed])
            self._corners.append(self._corner_terms(own, fixed_facets, share))
            given = model.given_flux(1.0, facets)
            self._given.append(given if given.empty() else compile_form(given, system.context))
        self.update()

    def update(self) -> None:
        """Follow the system to a new velocity."""
        system, model = self._system, self._system.model
        self.reaction = system.vector(system.compiled("reaction", lambda: model.c0 * model.v * model.dx))
        self._carried = []
        for index, facets in enumerate(self._groups):
            form = system.compiled(("outflow", index), partial(model.outflow, model.v, facets))
            self.outflow = system.vector(form) + system.exchange.losses(facets)  # the last group is the whole
            self._carried.append(_sparse(self.outflow))
        for name in ("outlets", "_watched"):
            vars(self).pop(name, None)

    def given(self) -> Array:
        """The prescribed part of the flux through each boundary, then through all, at the present time."""
        system, given = self._system, np.array([integrate(form) for form in self._given])
        if any(barrier.behind for barrier in system.model.barriers.values()):
            given -= [system.total(system.exchange.supply(facets)) for facets in self._groups]
        return given

    def rates(self, concentration: Concentration, held: Array, load: Array, given: Array) -> Array:
        """The outward flux through each boundary and through all; the reaction; the source; the turnover."""
        (levels, rest), u = concentration, self._system.compartments.whole(concentration)
        fluxes = [
            carried @ u[support] + share @ held + slopes @ rest[near] + on_levels @ levels
            for (support, carried), share, (near, slopes, on_levels) in zip(
                self._carried, self._shares, self._corners, strict=True
            )
        ]
        local = [*fluxes, self.reaction @ u, load.sum(), self._turnover(u, held, load)]
        rates = self._system.comm.allreduce(np.array(local))
        rates[: len(given)] += given
        rates[-2] += given[-1]  # the load is the source less the given flux
        return rates

    def turnover(self, u: Array, held: Array, load: Array) -> float:
        """Half the sum of the sizes of all nodal terms, which is the scale of the balance."""
        return self._system.comm.allreduce(self._turnover(u, held, load))

    def streams(self, u: Array, held: Array) -> Array:
        """The gross flux through each outlet, and through each boundary that the case lists with a value."""
        gross = [
            np.abs(carried * u[support]).sum() + share @ np.abs(held)
            for (support, carried), share in zip(self._carried, self._shares, strict=True)
        ]
        return self._system.comm.allreduce(np.array(gross))[self._watched]

    @cached_property
    def outlets(self) -> dict[str, Array]:
        """For each boundary that fluid mainly leaves by, however little, each node's share in that flow.

        A membrane that holds the solute back is none: its permeate has another concentration than its nodes.
        """
        system, model, found = self._system, self._system.model, {}

        def over(group: Group, name: str, density: Callable[[], Any]) -> Array:
            form = system.compiled((name, group), lambda: density() * model.v * model.ds(group.entities)[0])
            return system.vector(form)

        for group in (group for group in model.domain.boundaries if group.label not in model.barriers):
            rate = over(group, "rate", lambda: model.normal_velocity)
            if (leaving := system.total(rate)) > 0.5 * system.total(np.abs(rate)):
                # A wall passes the rounding of the velocity along it, or of that in the cells beside it.
                along = system.total(over(group, "speed", lambda: ufl.sqrt(ufl.dot(model.a, model.a))))
                if leaving > max(1e-9 * along, 1e-14 * system.total(system.passing[rate != 0])):
                    found[group.label] = rate / leaving
        return found

    @cached_property
    def _watched(self) -> list[int]:
        model = self._system.model
        listed = {model.domain.boundary(name).label: b for name, b in model.settings.boundaries.items()}
        valued = {label for label, boundary in listed.items() if boundary.value is not None}
        outlets = self.outlets if model.settings.boundary_value is None else {}
        return [i for i, label in enumerate(self.labels) if label in valued or label in outlets]

    def _turnover(self, u: Array, held: Array, load: Array) -> float:
        return sum(np.abs(terms).sum() for terms in (self.outflow * u, self.reaction * u, held, load)) / 2

    def summary(self, rates: Array, *, least: float, stored: float = 0.0) -> dict[str, Any]:
        """The rates, or their integrals in time, by name. ``least`` bounds the balance's scale below."""
        *fluxes, outflow, reaction, source, turnover = rates.tolist()
        imbalance = stored + outflow + reaction - source
        return {
            "flux": dict(zip(self.labels, fluxes, strict=True)),
            "reaction": reaction,
            "source": source,
            "mass_balance": abs(imbalance) / (max(turnover, abs(stored), least) or 1.0),
        }

    def _corner_terms(
        self, own: NDArray[np.int32], fixed: NDArray[np.int32], share: Array
    ) -> tuple[NDArray[np.intp], Array, Array]:
        """Where boundaries meet, the gradient decides whose the flux is. The rest goes by ``share``.

        Returns some nodes, their weights, and this rank's part of the weights of the levels.
        """
        system, model, parts = self._system, self._system.model, self._system.compartments
        if not system.total((share > 0) & (share < 1)):
            return *_sparse(np.empty(0)), np.zeros(parts.count)
        diffusive = -ufl.dot(model.diffusion(ufl.grad(model.v)), ufl.FacetNormal(model.mesh))
        on_own, on_fixed = model.ds(own, fixed)
        weights = system.vector(diffusive * on_own - diffusive * system.function(share) * on_fixed)
        sums = parts.sums(weights)
        sums[np.abs(sums) < 1e-14 * parts.sums(np.abs(weights))] = 0.0  # a level has no gradient
        return *_sparse(weights), sums / system.comm.size


def _sparse(values: Array) -> tuple[NDArray[np.intp], Array]:
    support = np.flatnonzero(values)
    return support, values[support]

"""Where the solute goes: the fluxes through the boundaries, and the balance that they close."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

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
        groups = [*(group.entities for group in model.domain.boundaries), exterior_facets(model.mesh)]
        self.reaction = system.vector(model.c0 * model.v * model.dx)
        self.outflow = system.vector(model.outflow(model.v, groups[-1]))
        fixed_facets = model.boundaries.facets("value")
        touching = facets_at_nodes(model.space, fixed_facets)

        self._shares, self._carried, self._corners, self._given = [], [], [], []
        for facets in groups:
            own = np.intersect1d(facets, fixed_facets)
            share = facets_at_nodes(model.space, own) / np.maximum(touching, 1)
            self._shares.append(share[system.fixed])
            self._carried.append(_sparse(system.vector(model.outflow(model.v, facets))))
            self._corners.append(self._corner_terms(own, fixed_facets, share))
            given = model.given_flux(1.0, facets)
            self._given.append(given if given.empty() else compile_form(given, system.context))

    def given(self) -> Array:
        """The prescribed part of the flux through each boundary, then through all, at the present time."""
        return np.array([integrate(form) for form in self._given])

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
        """For each boundary that fluid mainly leaves by, however little, each node's share in that flow."""
        system, model, found = self._system, self._system.model, {}
        speed = ufl.sqrt(ufl.dot(model.a, model.a))
        for group in model.domain.boundaries:
            (ds,) = model.ds(group.entities)
            rate = system.vector(model.normal_velocity * model.v * ds)
            if (leaving := system.total(rate)) > 0.5 * system.total(np.abs(rate)):
                # A wall passes the rounding of the velocity along it, or of that in the cells beside it.
                along, beside = system.total(system.vector(speed * model.v * ds)), system.passing[rate != 0]
                if leaving > max(1e-9 * along, 1e-14 * system.total(beside)):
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
        diffusive = -model.nu * ufl.dot(ufl.grad(model.v), ufl.FacetNormal(model.mesh))
        on_own, on_fixed = model.ds(own, fixed)
        weights = system.vector(diffusive * on_own - diffusive * system.function(share) * on_fixed)
        sums = parts.sums(weights)
        sums[np.abs(sums) < 1e-14 * parts.sums(np.abs(weights))] = 0.0  # a level has no gradient
        return *_sparse(weights), sums / system.comm.size


def _sparse(values: Array) -> tuple[NDArray[np.intp], Array]:
    support = np.flatnonzero(values)
    return support, values[support]

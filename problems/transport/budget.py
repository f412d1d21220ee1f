"""Where the solute goes: the fluxes through the boundaries, and the balance that they close."""

from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from problems.flow.boundaries import exterior_facets
from problems.toolkit.fem.compilation import compile_form
from problems.toolkit.fem.facets import facets_at_nodes
from problems.toolkit.fem.integrals import integrate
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

        self._shares, self._carried, self._given = [], [], []
        for facets in groups:
            own = np.intersect1d(facets, fixed_facets)
            share = facets_at_nodes(model.space, own) / np.maximum(touching, 1)
            carried = system.vector(model.outflow(model.v, facets)) + self._corner_terms(
                own, fixed_facets, share
            )
            support = np.flatnonzero(carried)
            self._shares.append(share[system.fixed])
            self._carried.append((support, carried[support]))
            given = model.given_flux(1.0, facets)
            self._given.append(given if given.empty() else compile_form(given, system.context))

    def given(self) -> Array:
        """The prescribed part of the flux through each boundary, then through all, at the present time."""
        return np.array([integrate(form) for form in self._given])

    def rates(self, u: Array, held: Array, load: Array, given: Array) -> Array:
        """The outward flux through each boundary and through all; the reaction; the source; the turnover.

        The turnover sums the sizes of all nodal terms, and is the scale of the balance.
        """
        fluxes = [
            values @ u[support] + share @ held
            for (support, values), share in zip(self._carried, self._shares, strict=True)
        ]
        turnover = sum(np.abs(terms).sum() for terms in (self.outflow * u, self.reaction * u, held, load)) / 2
        rates = self._system.comm.allreduce(np.array([*fluxes, self.reaction @ u, load.sum(), turnover]))
        rates[: len(given)] += given
        rates[-2] += given[-1]  # the load is the source less the given flux
        return rates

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

    def _corner_terms(self, own: NDArray[np.int32], fixed: NDArray[np.int32], share: Array) -> Array | float:
        """Where boundaries meet, the gradient decides whose the flux is. The rest goes by ``share``."""
        model = self._system.model
        if not self._system.total((share > 0) & (share < 1)):
            return 0.0
        diffusive = -model.nu * ufl.dot(ufl.grad(model.v), ufl.FacetNormal(model.mesh))
        on_own, on_fixed = model.ds(own, fixed)
        return self._system.vector(diffusive * on_own - diffusive * self._system.function(share) * on_fixed)

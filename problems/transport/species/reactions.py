"""Sources that depend on the concentrations. They are evaluated at the nodes of each owned cell."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from problems.toolkit.case.derivatives import differentiate
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import parse, variables
from problems.toolkit.fem.quadrature import map_points
from problems.transport.model import Model
from problems.transport.sites import Array, Sites
from problems.transport.species.stack import Entries
from solvers.matrices.element_matrices import ElementMatrices

_LOG = logging.getLogger(__name__)

_TRACE = 1e-12  # of a species' typical concentration
_INSIDE = 1e-9  # nodes move so far into their cell, so that a step on its border is read on the right side

type Rates = dict[int, Array]
"""For each species that reacts, a row for each owned cell with a column for each of its nodes."""


class _Law(NamedTuple):
    """One expression: whose source it is, on which cells, and the values of its other names there."""

    species: int
    key: str
    expression: float | str
    cells: NDArray[np.int32]
    names: dict[str, Any]


class Reactions:
    """The sources of all species that react. ``scales`` are typical concentrations. Collective.

    No expression sees a concentration below a trace. From there down it goes on along its tangent, so that
    Newton's method meets no pole. Below a trace, too, a species' own consumption falls to zero with it,
    so that a constant demand takes only what arrives.
    """

    def __init__(self, names: Sequence[str], models: Sequence[Model], scales: Sequence[float]) -> None:
        self._names, self._models, self._traces = list(names), models, [_TRACE * scale for scale in scales]
        mesh = models[0].mesh
        count = mesh.topology.index_map(mesh.topology.dim).size_local
        self._sites = [Sites(model.space, model.space.dofmap.list[:count]) for model in models]
        self._masses = {i: _masses(model) for i, model in enumerate(models) if model.reacts}
        self._laws = [
            _Law(i, key, value, cells[cells < count], self._fixed_names(i, value, cells[cells < count]))
            for i in self._masses
            for key, value, cells in models[i].coefficients.parts("source")
            if value != 0
        ]

    def __call__(self, values: list[Array]) -> list[Array]:
        """What each species gains at its nodes."""
        return self.loads(self.rates(values))

    def update(self) -> None:
        """Follow a new velocity, on which SUPG's test functions depend."""
        if self._models[0].settings.scheme == "supg":
            self._masses = {i: _masses(self._models[i]) for i in self._masses}

    def reacting(self, species: int) -> Array:
        """For each owned node, a positive number if its source depends on the concentrations."""
        flags = np.zeros(self._sites[species].dofs.shape)
        for law in self._laws:
            if law.species == species and variables(parse(law.expression)) & set(self._names):
                flags[law.cells] = 1.0
        return self._sites[species].add_up(flags)

    def rates(self, values: list[Array]) -> Rates:
        """The sources at these nodal values and at the present time."""
        rates = {i: np.zeros(self._sites[i].dofs.shape) for i in self._masses}
        for law, rate, _, _ in self._evaluate(values):
            rates[law.species][law.cells] = rate
        return rates

    def loads(self, rates: Rates) -> list[Array]:
        """The integrals of the rates against each species' test functions."""
        loads = [np.zeros(model.space.dofmap.index_map.size_local) for model in self._models]
        for i, rate in rates.items():
            masses = self._masses[i]
            lumped = masses.ndim == 2
            loads[i] = self._sites[i].add_up(masses * rate if lumped else masses @ rate[..., None])
        return loads

    def derivatives(self, values: list[Array]) -> Iterator[Entries]:
        """The entries of the Jacobian of a call."""
        for law, _, slopes, _ in self._evaluate(values):
            masses, rows = self._masses[law.species][law.cells], self._sites[law.species].numbers[law.cells]
            for j, slope in slopes.items():
                columns = self._sites[j].numbers[law.cells]
                if masses.ndim == 2:
                    yield Entries(law.species, j, rows, columns, masses * slope)
                else:
                    entries = masses * np.broadcast_to(slope, rows.shape)[:, None]
                    yield Entries(law.species, j, rows[..., None], columns[:, None], entries)

    def affordable(self, rates: Rates, supplies: list[Array]) -> Rates:
        """As much of the rates as takes no more from any node than its supply, in the same proportions."""
        demands = self.loads({i: np.maximum(-rate, 0.0) for i, rate in rates.items()})
        share = np.ones(self._sites[0].dofs.shape)
        for i, rate in rates.items():
            supply, demand = np.maximum(supplies[i], 0.0), demands[i]
            nodal = np.divide(supply, demand, out=np.ones_like(supply), where=demand > supply)
            np.minimum(share, self._sites[i].read(nodal), out=share, where=rate < 0)
        return {i: share * rate for i, rate in rates.items()}

    def check(self, values: list[Array]) -> None:
        """Raise ``CaseError`` if a source is not finite at these values."""
        for law, rate, _, _ in self._evaluate(values):
            if self._models[0].mesh.comm.allreduce(int(not np.isfinite(rate).all())):
                raise CaseError(
                    f"species.{self._names[law.species]}: {law.key} is infinite or NaN at the concentrations "
                    "that the solve starts from. Guard it with max(a, b) or where(condition, a, b)."
                )

    def warn_of_shortage(self, values: list[Array]) -> None:
        """Warn if a source asks for much that is not there."""
        for law, rate, _, unmet in self._evaluate(values):
            masses = self._masses[law.species][law.cells]
            weights = np.abs(masses if masses.ndim == 2 else masses.sum(axis=1))
            sums = np.array([(weights * np.abs(part)).sum() for part in (rate, unmet)])
            met, missing = self._models[0].mesh.comm.allreduce(sums)
            if missing > 1e-3 * met:
                name = self._names[law.species]
                _LOG.warning(
                    "species.%s: %s consumes where none is left, so it is cut to what arrives: %.3g%% of its "
                    "demand. The sources of other species are not cut. To make a rate fade, multiply it "
                    "by %s / (K + %s) with a small K.",
                    name, law.key, 100 * met / (met + missing), name, name,
                )  # fmt: skip

    def _evaluate(self, values: list[Array]) -> Iterator[tuple[_Law, Array, dict[int, Array], Array]]:
        """For each law: the rate, its derivative by each species, and the consumption that is left out."""
        at_sites = [sites.read(u) for sites, u in zip(self._sites, values, strict=True)]
        for law in self._laws:
            own, time = law.species, self._models[law.species].scope.time
            used = variables(parse(law.expression))
            actual = {j: at_sites[j][law.cells] for j, n in enumerate(self._names) if n in used or j == own}
            seen = {j: np.maximum(c, self._traces[j]) for j, c in actual.items()}
            names = law.names | {self._names[j]: c for j, c in seen.items()}
            names |= {} if time is None else {"t": float(time)}
            rate, by_name = differentiate(law.expression, names, self._names)
            with np.errstate(all="ignore"):
                slopes = {j: by_name.get(self._names[j], 0.0) for j in actual}
                slopes = {j: np.where(np.isfinite(slope), slope, 0.0) for j, slope in slopes.items()}
                lacking = 1 - np.minimum(actual[own] / self._traces[own], 1.0)
                demand = np.where(lacking > 0, np.minimum(rate - slopes[own] * seen[own], 0.0), 0.0)
                met = np.where(demand < 0.1 * np.minimum(rate, 0.0), np.maximum(1 - lacking, 0.0), 1.0)
                rate = rate + sum(slopes[j] * (actual[j] - seen[j]) for j in actual) - demand * lacking
                slopes = {
                    j: s + demand / self._traces[own] if j == own else s * met for j, s in slopes.items()
                }
            yield law, rate, slopes, demand * lacking

    def _fixed_names(self, species: int, expression: float | str, cells: NDArray[np.int32]) -> dict[str, Any]:
        """The parameters, coordinates and data of an expression."""
        model = self._models[species]
        names = variables(parse(expression)) - {"t", *self._names}
        found: dict[str, Any] = {n: float(c) for n, c in model.scope.parameters.items() if n in names}
        if varying := names - set(found):
            nodes = model.space.element.interpolation_points
            x = map_points(model.mesh, cells, nodes + _INSIDE * (nodes.mean(axis=0) - nodes))[0]
            points, owners = x.reshape(-1, x.shape[2]).T, cells.repeat(len(nodes))
            found |= {n: model.scope.evaluate(n, points, cells=owners).reshape(x.shape[:2]) for n in varying}
        return found


def _masses(model: Model) -> Array:
    """Each cell's mass matrix. With the limiter it is lumped, so that a node's sink depends on it alone."""
    masses = ElementMatrices(model.u * model.test * model.dx)[:]
    return masses.sum(axis=2) if model.settings.scheme == "limiter" else masses

"""The osmotic pressure on the flow's membranes, and a forecast of how the flow will answer it.

The flow is solved for given osmotic pressures. If the solutes were then solved in that flow alone, the two
would swing once the osmotic pressure nears the applied one. So the solutes' equations get a term that lets
the flux J follow their own pressure, J = A (P1 - P2 - (pi1 - pi2)) with P1 - P2 held, and that leaves behind
the solute of whatever fluid passes in addition. The term vanishes once flow and solutes agree.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem

from problems.toolkit.case.derivatives import differentiate
from problems.toolkit.case.errors import CaseError
from problems.toolkit.case.expressions import check_names
from problems.transport.membranes.exchange import passage
from problems.transport.membranes.surfaces import Surface, membrane_group
from problems.transport.model import Model
from problems.transport.settings import CaseSettings
from problems.transport.sites import Array, Sites
from problems.transport.species.stack import Entries

if TYPE_CHECKING:
    from problems.darcy_stokes.flow import Flow

_MOST_STEPS = 60
_DIFFERENCE = 1e-7
_LEAST_FLUX = 1e-3  # of what the osmotic pressure alone would draw: the scale of a flux that is about zero


class _Law:
    """The case's osmotic pressure."""

    def __init__(self, settings: CaseSettings) -> None:
        assert settings.osmotic_pressure is not None
        self._expression, self._names = settings.osmotic_pressure, list(settings.species)
        self._constants = settings.parameters
        check_names(self._expression, [*self._names, *self._constants], key="osmotic_pressure")

    def __call__(self, concentrations: Array) -> tuple[Array, Array]:
        """Its value and its derivatives, for an array whose first axis is the species."""
        named = dict(zip(self._names, np.maximum(concentrations, 0.0), strict=True))
        value, slopes = differentiate(self._expression, self._constants | named, self._names)
        zero = np.zeros(concentrations.shape[1:])
        return value + zero, np.nan_to_num(
            [slopes.get(n, 0.0) + zero for n in self._names], posinf=0, neginf=0
        )


class _Membrane:
    """One of the flow's membranes. Concentrations on it have the axes: side, species, facet, node."""

    def __init__(
        self, surface: Surface, permeance: float, flow: Flow, models: Sequence[Model], law: _Law
    ) -> None:
        self.surface, self.permeance, self._law = surface, permeance, law
        self.barriers = [model.barriers.get(surface.group.label) for model in models]
        self.sites = list(zip(*(surface.sites(model.space) for model in models), strict=True))
        normal_velocity = ufl.dot(flow.velocity, ufl.FacetNormal(flow.domain.mesh))
        self._flows, self._speeds = surface.moments(normal_velocity), surface.projection(normal_velocity)
        # What a solute has behind the boundary is a share of what it has in front, or is given.
        zero = np.zeros_like(surface.areas)
        self._collected = np.array([b.permeance if b and b.collects else zero for b in self.barriers])
        self._held = np.array([b is not None for b in self.barriers])[:, None, None]

    def read(self, values: list[Array]) -> Array:
        return np.array([[one.read(u) for one, u in zip(side, values, strict=True)] for side in self.sites])

    def observe(self, pressures: Array) -> None:
        """Take note of the flow that these osmotic pressures on the two sides have given."""
        self.flows, self.speeds = self._flows(), self._speeds()
        self._unopposed = self.speeds + self.permeance * (pressures[0] - pressures[1])
        self._given = self._outside()

    def guess(self, c: Array) -> Array:
        """The osmotic pressures on the two sides, if the permeate is clean."""
        behind = np.where(self._held, self._outside(), c[0]) if self.surface.exterior else c[1]
        return np.array([self._law(c[0])[0], self._law(behind)[0]])

    def answer(self, c: Array) -> tuple[Array, Array]:
        """The flux at these concentrations, and the osmotic pressures on the two sides."""
        front = self._law(c[0])[0]
        free = self._unopposed - self.permeance * front
        speeds, back = (
            self._with_permeate(c[0], free) if self.surface.exterior else (None, self._law(c[1])[0])
        )
        return free + self.permeance * back if speeds is None else speeds, np.array([front, back])

    def expect(self, c: Array, bulk: Array) -> None:
        self._bulk = bulk[:, None, None]
        self._expected = np.maximum(self._arriving(c), 0.0)

    def gains(self, c: Array) -> Array:
        """What each species gains on each site, if the flux changes from the flow's to the answer."""
        speeds = self.answer(c)[0]
        more = self.surface.areas * (speeds - self.speeds)
        leaving, arriving = np.array([more, -more])[: len(c), None], self._arriving(c)
        # A gain must not feed on itself, and a loss must end with the solute.
        left = leaving * self._held * np.where(leaving > 0, np.clip(arriving, 0.0, self._expected), arriving)
        if not self.surface.exterior:
            return left
        return left - c * (
            (self.flows + more) * self._passage(speeds) - self.flows * self._passage(self.speeds)
        )

    def _arriving(self, c: Array) -> Array:
        """Further fluid comes from outside the polarised layer, which has less solute than the wall."""
        return c / np.sqrt(np.maximum(c / self._bulk, 1.0))

    def _outside(self) -> Array:
        return np.array([b.outside() if b else np.zeros_like(self.surface.areas) for b in self.barriers])

    def _passage(self, speeds: Array) -> Array:
        return passage(self._collected, np.broadcast_to(speeds, self._collected.shape))

    def _with_permeate(self, c: Array, free: Array) -> tuple[Array, Array]:
        """Solve J = free + A pi(c2(J)). On each side of J = 0 the residual is concave, as suits Newton."""
        fixed, permeance = np.where(self._held, self._given, c), self.permeance
        forwards = free + permeance * self._law(fixed + c * (self._collected > 0))[0] > 0
        speeds = np.where(forwards, np.maximum(self.speeds, 0.0), free + permeance * self._law(fixed)[0])
        for _ in range(_MOST_STEPS):
            shares = self._passage(speeds)
            back, slopes = self._law(fixed + shares * c)
            falls = np.divide(shares**2, self._collected, out=np.zeros_like(c), where=self._collected > 0)
            dilution = permeance * np.maximum((slopes * np.maximum(c, 0.0) * falls).sum(axis=0), 0.0)
            step = (free + permeance * back - speeds) / np.where(
                forwards, 1 + dilution, np.maximum(1 - dilution, 0.1)
            )
            speeds = np.where(forwards, np.maximum(speeds + step, 0.0), np.minimum(speeds + step, 0.0))
            if not (np.abs(step) > 1e-14 * (np.abs(free) + np.abs(self._unopposed))).any():
                break
        return speeds, back


class Osmosis:
    """The ``pressures`` that the flow has been given, and the term for the species' equations. Collective.

    Pressures are a vector: for each membrane in turn, those on the sites of its two sides. ``share`` is how
    much of a change in the flow the solutes see.
    """

    def __init__(
        self, settings: CaseSettings, flow: Flow, models: Mapping[str, Model], scales: Sequence[float]
    ) -> None:
        self._flow, self._models, self._scales = flow, list(models.values()), np.array(scales)
        law, first = _Law(settings), self._models[0]
        self.comm, self.share = first.mesh.comm, 0.5 if settings.time else 1.0
        self._membranes = [
            _Membrane(
                first.surfaces[membrane_group(first.domain, name).label], m.permeance, flow, self._models, law
            )
            for name, m in flow.membranes.items()
            if m.permeance
        ]
        space = fem.functionspace(first.mesh, ("DG", settings.degree))
        self._fields = fem.Function(space), fem.Function(space)
        # The field behind the boundary stands for the second side of a membrane there.
        dofs = [[side.dofs for side in membrane.surface.sites(space)] for membrane in self._membranes]
        sides = [
            (sides[-1 if second else 0], second and len(sides) == 1)
            for sides in dofs
            for second in (False, True)
        ]
        self._sites = Sites(space, np.concatenate([np.empty(0, np.int32), *(d.ravel() for d, _ in sides)]))
        self._is_behind = np.repeat([behind for _, behind in sides], [d.size for d, _ in sides]).astype(bool)
        self._cuts = np.cumsum([2 * membrane.surface.areas.size for membrane in self._membranes])
        self.pressures = np.zeros(len(self._is_behind))

    def __call__(self, values: list[Array]) -> list[Array]:
        """What each species would gain at its nodes from the flow's answer to these concentrations."""
        loads = [np.zeros_like(u) for u in values]
        for membrane in self._membranes:
            for sites, gains in zip(membrane.sites, membrane.gains(membrane.read(values)), strict=True):
                for load, one, gain in zip(loads, sites, gains, strict=True):
                    load += self.share * one.add_up(gain)
        return loads

    def derivatives(self, values: list[Array]) -> Iterator[Entries]:
        """The entries of the Jacobian of a call, by differences."""
        for membrane in self._membranes:
            c = membrane.read(values)
            gains = membrane.gains(c)
            for side, j in np.ndindex(c.shape[:2]):
                moved, step = c.copy(), _DIFFERENCE * np.maximum(np.abs(c[side, j]), 1e-2 * self._scales[j])
                moved[side, j] += step
                slopes = self.share * (membrane.gains(moved) - gains) / step
                for row, i in np.ndindex(c.shape[:2]):
                    yield Entries(
                        i, j, membrane.sites[row][i].numbers, membrane.sites[side][j].numbers, slopes[row, i]
                    )

    def guess(self, values: list[Array]) -> None:
        """Give the flow the pressures of these concentrations, with no solute in a permeate."""
        self.apply(self._joined([membrane.guess(membrane.read(values)) for membrane in self._membranes]))

    def apply(self, pressures: Array) -> None:
        """Give the flow these pressures, for its next solve."""
        self.pressures = self._agreed(pressures, self._fields)
        self._flow.set_osmotic_pressure(self._fields[0], behind=self._fields[1])

    def observe(self) -> None:
        """Take note of the flow, once it is solved for the present pressures."""
        for membrane, pressures in zip(self._membranes, self._split(self.pressures), strict=True):
            membrane.observe(pressures)

    def expect(self, values: list[Array], outlets: Sequence[float] | float = 0.0) -> None:
        """Base the term on these concentrations, and on each species' at its richest outlet."""
        for membrane in self._membranes:
            membrane.expect(membrane.read(values), np.maximum(self._scales, outlets))

    def retreat(self, safe: Array | None) -> None:
        """Take back half of each rise in the flux since the ``safe`` pressures, or else half of the flux."""
        moves = []
        for i, (membrane, now) in enumerate(zip(self._membranes, self._split(self.pressures), strict=True)):
            if safe is None:
                back = np.array([membrane.speeds, -membrane.speeds]) / (2 * membrane.permeance)
            else:
                back = self._split(safe)[i] - now
            moves.append(back * ((back[0] - back[1]) * membrane.speeds > 0) / 2)
        self.apply(self.pressures + self._joined(moves))

    def disagreement(self, values: list[Array]) -> tuple[Array, Array, float]:
        """How the pressures of these concentrations differ from the flow's, weights for that, and its size.

        The size is the change that it makes in the flux through a membrane, over that flux.
        """
        answers = [membrane.answer(membrane.read(values)) for membrane in self._membranes]
        update = self._agreed(self._joined([pressures for _, pressures in answers])) - self.pressures
        weights, sizes = [], [0.0]
        for membrane, (speeds, pressures), change in zip(
            self._membranes, answers, self._split(update), strict=True
        ):
            areas, permeance = np.abs(membrane.surface.areas), membrane.permeance
            squares = [
                speeds**2,
                (_LEAST_FLUX * permeance * pressures) ** 2,
                (permeance * (change[0] - change[1])) ** 2,
            ]
            flux, least, moved = np.sqrt(self.comm.allreduce(np.array([(areas * s).sum() for s in squares])))
            scale = max(flux, least) or 1.0
            weights.append(np.sqrt([areas, areas]) * permeance / scale)
            sizes.append(moved / scale)
        return update, self._joined(weights), float(np.max(sizes))

    def _agreed(self, pressures: Array, fields: Sequence[fem.Function] = ()) -> Array:
        """Sites in one cell may share a dof, and then get their mean. It goes into the ``fields`` too."""
        if self.comm.allreduce(int(not np.isfinite(pressures).all())):
            raise CaseError(
                "osmotic_pressure is infinite or NaN at a concentration on a membrane. "
                "Guard it with max(a, b) or where(condition, a, b)."
            )
        agreed = np.empty_like(pressures)
        for index, chosen in enumerate((~self._is_behind, self._is_behind)):
            means = self._sites.add_up(pressures * chosen) / np.maximum(self._sites.add_up(chosen * 1.0), 1.0)
            agreed[chosen] = self._sites.read(means)[chosen]
            if fields:
                fields[index].x.array[: len(means)] = means
                fields[index].x.scatter_forward()
        return agreed

    def _joined(self, parts: Sequence[Array]) -> Array:
        return np.concatenate([np.empty(0), *parts], axis=None)

    def _split(self, vector: Array) -> list[Array]:
        parts = np.split(vector, self._cuts)
        return [
            part.reshape(2, *m.surface.areas.shape) for m, part in zip(self._membranes, parts, strict=False)
        ]
